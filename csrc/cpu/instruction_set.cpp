#include "instruction_set.h"

#include <atomic>
#include <stdexcept>

namespace pixelfem {
namespace {

#define PIXELFEM_BUILD(isa) \
  InstructionSet { #isa, &isa::kernels, isa::solve, isa::filter, isa::gates, isa::aggregate, isa::outflow }

#ifdef __x86_64__
[[maybe_unused]] bool runs_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

[[maybe_unused]] bool runs_avx512() {
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
         __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
}
#endif

// The Python module refuses to load if there is none.
const std::vector<InstructionSet>& supported() {
  static const std::vector<InstructionSet> sets = [] {
    std::vector<InstructionSet> found;
#ifdef PIXELFEM_HAS_AVX512
    if (runs_avx2() && runs_avx512()) found.push_back(PIXELFEM_BUILD(avx512));
#endif
#ifdef PIXELFEM_HAS_AVX2
    if (runs_avx2()) found.push_back(PIXELFEM_BUILD(avx2));
#endif
#ifdef PIXELFEM_HAS_PORTABLE
    found.push_back(PIXELFEM_BUILD(portable));
#endif
    return found;
  }();
  return sets;
}

std::atomic<const InstructionSet*>& selected() {
  static std::atomic<const InstructionSet*> set{&supported().front()};
  return set;
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const InstructionSet& set : supported()) names.push_back(set.name);
  return names;
}

const InstructionSet& instruction_set() { return *selected().load(); }

void select_instruction_set(const std::string& name) {
  std::string choices;
  for (const InstructionSet& set : supported()) {
    if (set.name == name) return selected().store(&set);
    choices += (choices.empty() ? "" : ", ") + set.name;
  }
  throw std::invalid_argument("this processor, or this build, has no instruction set '" + name +
                              "'; choose one of: " + choices);
}

}  // namespace pixelfem
