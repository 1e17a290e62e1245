// The CUDA kernels for images.
#include "tiles.cuh"

namespace pixelfem::cuda {
namespace {

// This thread's element of a tile.
template <class Law, class T, Kernel kernel, bool Square>
struct ThreadElement {
  static constexpr int C = Law::components;
  static constexpr bool kHasDirection = takes_direction(kernel);
  Place place;
  Element<Law, T, Square> element;
  Corners<T, C> u, v;

  __device__ __forceinline__ ThreadElement(const Call& call, const Tile& tile) : place(call, tile), element(call) {
    __shared__ NodeTile<T, C> nodes[kHasDirection ? 2 : 1];
    __syncthreads();  // the previous tile has been read, from every shared array
    nodes[0].stage(call, call.u, tile);
    if constexpr (kHasDirection) nodes[1].stage(call, call.v, tile);
    place.read(call, element);
    __syncthreads();
    u = nodes[0].corners();
    v = nodes[kHasDirection ? 1 : 0].corners();
  }
};

// Left to its own choice, which 0 asks for, the compiler spills a register of a sheet's law on some GPUs.
template <class Law>
constexpr int kLeastBlocks = Law::linear_in_coefficients ? 0 : 1;

template <class Law, class T, Kernel kernel, bool Square>
__global__ void __launch_bounds__(kThreads, kLeastBlocks<Law>) on_pixels(Call call) {
  constexpr int K = Law::coefficients;
  const Tiling<kIsNodal<kernel>> tiling(call.height, call.width);
  for (int64_t index = blockIdx.x; index < call.batch * tiling.per_image(); index += gridDim.x) {
    const ThreadElement<Law, T, kernel, Square> mine(call, tiling.at(index));
    if constexpr (kIsNodal<kernel>) {
      sum_at_nodes(call, mine.place,
                   kernel == Kernel::residual ? mine.element.residual(mine.u) : mine.element.tangent(mine.u, mine.v));
    } else if constexpr (kernel == Kernel::energy) {
      const T sum = block_sum(mine.element.energy(mine.u));
      if (thread_rank() == 0) call.partial_sums[index] = sum;
    } else if (mine.place.on_grid) {
      PIXELFEM_UNROLL
      for (int k = 0; k < K; ++k) {
        mine.place.template result<T, K>(call, k) = kernel == Kernel::element_energy
                                                        ? mine.element.element_energy(mine.u, k)
                                                        : mine.element.coefficient_grad(mine.u, mine.v, k);
      }
    }
  }
}

template <class Law, class T, Kernel kernel>
struct PlaneLauncher {
  static void run(const Call& call) {
    const int64_t tiles = call.batch * Tiling<kIsNodal<kernel>>(call.height, call.width).per_image();
    launch_blocks(call.cells == Cells::squares ? on_pixels<Law, T, kernel, true> : on_pixels<Law, T, kernel, false>,
                  tiles, call);
    if constexpr (kernel == Kernel::energy) launch_blocks(sum_problems<T>, call.batch, call);
  }
};

}  // namespace

template <class T>
void run_on_images(const Call& call) {
  dispatch<2, T, PlaneLauncher>(call);
}

template void run_on_images<PIXELFEM_REAL>(const Call&);

}  // namespace pixelfem::cuda
