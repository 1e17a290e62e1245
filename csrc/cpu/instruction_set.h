// The builds of the CPU kernels, and the choice among them at run time.
#pragma once

#include <string>
#include <vector>

#include "../call.h"

namespace pixelfem {

struct FilterCall;
struct GatesCall;
struct LinearSystems;
namespace aggregation {
struct Work;
}

#define PIXELFEM_DECLARE_BUILD(isa)         \
  namespace isa {                           \
  extern const Backend kernels;             \
  void solve(const LinearSystems&);         \
  void filter(const FilterCall&);           \
  void gates(const GatesCall&);             \
  void aggregate(const aggregation::Work&); \
  void outflow(const Call&);                \
  }

PIXELFEM_DECLARE_BUILD(portable)
PIXELFEM_DECLARE_BUILD(avx2)
PIXELFEM_DECLARE_BUILD(avx512)

struct InstructionSet {
  std::string name;
  const Backend* kernels;
  void (*solve)(const LinearSystems&);
  void (*filter)(const FilterCall&);
  void (*gates)(const GatesCall&);
  void (*aggregate)(const aggregation::Work&);
  void (*outflow)(const Call&);  // of finite volumes
};

// Those that were built and that this processor runs, best first.
std::vector<std::string> instruction_sets();

const InstructionSet& instruction_set();

void select_instruction_set(const std::string& name);

}  // namespace pixelfem
