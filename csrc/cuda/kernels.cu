// Hands a call to the CUDA kernels for its kind of cell and its precision.
#include "tiles.cuh"

namespace pixelfem::cuda {
namespace {

template <class T>
void run_in(const Call& call) {
  if (call.cells == Cells::voxels) return run_on_volumes<T>(call);
  run_on_images<T>(call);
}

void run_on_any(const Call& call) { call.is_double ? run_in<double>(call) : run_in<float>(call); }

}  // namespace

const Backend kernels{run_on_any, partial_sums};

}  // namespace pixelfem::cuda
