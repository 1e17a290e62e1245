// The CUDA kernels for volumes. A block takes a tile through a run of slices, and keeps two slices of nodes in shared
// memory, so it reads each once. What an element gives to its back face waits in registers for the next slice.
#include "../voxel.h"
#include "tiles.cuh"

namespace pixelfem::cuda {
namespace {

// The nodal kernels integrate one more slice of elements than this.
constexpr int64_t kSlicesPerBlock = 16;

template <bool Nodal>
PIXELFEM_INLINE int64_t runs_of_slices(const Call& call) {
  return divide_up(call.depth - !Nodal, kSlicesPerBlock);
}

template <class T, int C>
__device__ __forceinline__ void add_face(Corners<T, C>& nodes, const Modes<T, C>& force, int face) {
  PIXELFEM_UNROLL
  for (int c = 0; c < C; ++c) {
    const EdgeForces<T> top = EdgeForces<T>::from(force.of[c], 0), bottom = EdgeForces<T>::from(force.of[c], 1);
    nodes.top_left[c] += top.at(face, 0), nodes.top_right[c] += top.at(face, 1);
    nodes.bottom_left[c] += bottom.at(face, 0), nodes.bottom_right[c] += bottom.at(face, 1);
  }
}

template <class Law, class T, Kernel kernel>
__global__ void __launch_bounds__(kThreads, 1) on_voxels(Call call) {
  constexpr int C = Law::components, K = Law::coefficients, kFields = kFieldsOf<kernel>;
  constexpr bool kNodal = kIsNodal<kernel>;
  __shared__ NodeTile<T, C> nodes[kFields][2];  // by the parity of the slice
  const Tiling<kNodal> tiling(call.height, call.width);
  const int64_t runs = runs_of_slices<kNodal>(call);
  Voxel<Law, T> voxel(call);
  for (int64_t index = blockIdx.x; index < call.batch * tiling.per_image() * runs; index += gridDim.x) {
    const Tile tile = tiling.at(index / runs);
    const Place place(call, tile);
    const int64_t begin = index % runs * kSlicesPerBlock, first = kNodal && begin > 0 ? begin - 1 : begin;
    const int64_t end = begin + kSlicesPerBlock < call.depth - !kNodal ? begin + kSlicesPerBlock : call.depth - !kNodal;
    [[maybe_unused]] Corners<T, C> carried{};
    // The first turn only stages the front face.
    for (int64_t slice = first - 1; slice < end; ++slice) {
      __syncthreads();  // the previous slice has been read, from every shared array
      if (slice + 1 < call.depth) {
        PIXELFEM_UNROLL
        for (int i = 0; i < kFields; ++i) nodes[i][(slice + 1) & 1].stage(call, i ? call.v : call.u, tile, slice + 1);
      }
      if (slice < first) continue;
      const bool has_elements = slice + 1 < call.depth;
      if (has_elements) place.read(call, voxel, slice);
      __syncthreads();
      const auto field = [&](int i) {
        // Two fields in float64 would spill registers, so there each use reads shared memory anew.
        if constexpr (sizeof(T) * kFields > 8) asm volatile("" ::: "memory");
        return voxel.gather(nodes[i][slice & 1].corners(), nodes[i][~slice & 1].corners());
      };
      // A warp is one row, so an empty run of voxels costs it no arithmetic.
      const bool is_inside = has_elements && voxel.inside();
      if constexpr (kNodal) {
        Modes<T, C> force{};
        if (is_inside) {
          if constexpr (kernel == Kernel::residual) force = voxel.residual(field(0));
          else force = voxel.tangent([&] { return field(0); }, [&] { return field(1); });
        }
        add_face(carried, force, 0);
        if (slice >= begin) sum_at_nodes(call, place, carried, slice);
        add_face(carried = {}, force, 1);
      } else if constexpr (kernel == Kernel::energy) {
        const T sum = block_sum(is_inside ? voxel.energy(field(0)) : T{});
        if (thread_rank() == 0) call.partial_sums[index / runs * (call.depth - 1) + slice] = sum;
      } else if (place.on_grid) {
        PIXELFEM_UNROLL
        for (int k = 0; k < K; ++k) {
          place.result<T, K>(call, k, slice) =
              !is_inside ? T{}
              : kernel == Kernel::element_energy
                  ? voxel.element_energy(field(0), k)
                  : voxel.coefficient_grad(field(0), [&] { return field(kFields - 1); }, k);
        }
      }
    }
  }
}

template <class Law, class T, Kernel kernel>
struct VolumeLauncher {
  static void run(const Call& call) {
    const int64_t tiles = call.batch * Tiling<kIsNodal<kernel>>(call.height, call.width).per_image();
    launch_blocks(on_voxels<Law, T, kernel>, tiles * runs_of_slices<kIsNodal<kernel>>(call), call);
    if constexpr (kernel == Kernel::energy) launch_blocks(sum_problems<T>, call.batch, call);
  }
};

}  // namespace

template <class T>
void run_on_volumes(const Call& call) {
  dispatch<3, T, VolumeLauncher>(call);
}

template void run_on_volumes<PIXELFEM_REAL>(const Call&);

}  // namespace pixelfem::cuda
