// The one place that launches a kernel. Host emulation supplies its own `launch`.
#pragma once

#ifdef __CUDACC__
#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "../call.h"

namespace pixelfem::cuda {

// The limit of gridDim.x. Kernels loop over whatever is left.
constexpr int64_t kMaxBlocks = 2147483647;

template <class Argument>
void launch(void (*kernel)(Argument), unsigned blocks, dim3 threads, const Argument& argument, void* stream) {
  kernel<<<blocks, threads, 0, static_cast<cudaStream_t>(stream)>>>(argument);
  const cudaError_t error = cudaGetLastError();
  if (error == cudaSuccess) return;
  std::string message = std::string("pixelfem: a CUDA kernel failed to launch: ") + cudaGetErrorString(error);
  if (error == cudaErrorNoKernelImageForDevice || error == cudaErrorUnsupportedPtxVersion) {
    message += ". Rebuild with TORCH_CUDA_ARCH_LIST set to this GPU's compute capability";
  } else if (error == cudaErrorInsufficientDriver) {
    message += ". Update the driver, or rebuild with the nvcc that matches it";
  }
  throw std::runtime_error(message);
}

}  // namespace pixelfem::cuda
#endif
