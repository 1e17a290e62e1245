// The library's own ops, served by the CUDA kernels on the host, as torch.ops.pixelfem_emulated.
#define PIXELFEM_EMULATION
#include "aggregation_ops.cpp"
#include "ops.cpp"
// The shim must come after torch's headers.
#include "cuda/kernels.h"
#include "cuda_on_host.h"

namespace pixelfem {

const InstructionSet& instruction_set() {
  static const InstructionSet emulated{"emulated", &cuda::kernels, nullptr, nullptr, nullptr, cuda::aggregate, nullptr};
  return emulated;
}

void prefer_huge_pages(void*, size_t) {}

STABLE_TORCH_LIBRARY_FRAGMENT(pixelfem_emulated, library) { define(library), library.def(kIterate); }

STABLE_TORCH_LIBRARY_IMPL(pixelfem_emulated, CPU, library) {
  implement(library);
  library.impl("_aggregation_iterate", TORCH_BOX(&iterate));
}

}  // namespace pixelfem

extern "C" __attribute__((visibility("default"))) void run_threads_backwards(bool backwards) {
  emulation::backwards = backwards;
}

extern "C" __attribute__((visibility("default"))) int count_launches() { return static_cast<int>(emulation::launches); }
