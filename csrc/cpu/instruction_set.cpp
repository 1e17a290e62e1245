#include "instruction_set.h"

#include <atomic>
#include <stdexcept>

namespace pixelfem {
namespace {

#define PIXELFEM_BUILD(isa) \
  InstructionSet { #isa, &isa::kernels, isa::solve, isa::filter, isa::gates, isa::aggregate, isa::outflow }

const std::vector<InstructionSet>& supported() {
  static const std::vector<InstructionSet> sets = [] {
    std::vector<InstructionSet> found;
#if defined(__x86_64__)
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
      found.push_back(PIXELFEM_BUILD(avx512));
    }
    if (has_avx2) found.push_back(PIXELFEM_BUILD(avx2));
#endif
    found.push_back(PIXELFEM_BUILD(portable));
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
  throw std::invalid_argument("this processor has no instruction set '" + name + "'; choose one of: " + choices);
}

}  // namespace pixelfem
