// What the CUDA kernels for images and for volumes share. A block stages a tile of nodes in shared memory, and each
// thread integrates one element.
//
// Tiles of the nodal kernels overlap by one element each way, so every node is summed by one thread in a fixed order,
// without atomics.
#pragma once

#include "../element.h"
#include "kernels.h"
#include "launch.cuh"

namespace pixelfem::cuda {

// Device code may read a constant, but not call the host's function.
template <Kernel kernel>
constexpr bool kIsNodal = is_nodal(kernel);
template <Kernel kernel>
constexpr int kFieldsOf = takes_direction(kernel) ? 2 : 1;

constexpr int kTileColumns = 32, kTileRows = 8, kThreads = kTileColumns * kTileRows;

struct Tile {
  int64_t batch, row, column;  // of the first element, which is -1 where tiles overlap
};

template <int Overlap>
struct Tiling {
  int64_t down, across;

  // Overlapping tiles cover the nodes, the others the elements.
  PIXELFEM_INLINE Tiling(int64_t height, int64_t width)
      : down(divide_up(height - 1 + Overlap, kTileRows - Overlap)),
        across(divide_up(width - 1 + Overlap, kTileColumns - Overlap)) {}

  PIXELFEM_INLINE int64_t per_image() const { return down * across; }

  PIXELFEM_INLINE Tile at(int64_t index) const {
    return {index / per_image(), index % per_image() / across * (kTileRows - Overlap) - Overlap,
            index % across * (kTileColumns - Overlap) - Overlap};
  }
};

__device__ __forceinline__ int thread_rank() { return threadIdx.y * kTileColumns + threadIdx.x; }

template <class T, int C>
struct NodeTile {
  T values[C][kTileRows + 1][kTileColumns + 1];

  __device__ __forceinline__ void stage(const Call& call, const Field& field, const Tile& tile, int64_t slice = 0) {
    for (int i = thread_rank(); i < (kTileRows + 1) * (kTileColumns + 1); i += kThreads) {
      const int y = i / (kTileColumns + 1), x = i % (kTileColumns + 1);
      const int64_t row = tile.row + y, column = tile.column + x;
      const bool on_grid = row >= 0 && row < call.height && column >= 0 && column < call.width;
      PIXELFEM_UNROLL
      for (int c = 0; c < C; ++c) {
        values[c][y][x] = on_grid ? field.row<T>(tile.batch, c, row, slice)[column * field.column_stride] : T{};
      }
    }
  }

  __device__ __forceinline__ Corners<T, C> corners() const {
    const int y = threadIdx.y, x = threadIdx.x;
    Corners<T, C> nodes;
    PIXELFEM_UNROLL
    for (int c = 0; c < C; ++c) {
      nodes.top_left[c] = values[c][y][x], nodes.top_right[c] = values[c][y][x + 1];
      nodes.bottom_left[c] = values[c][y + 1][x], nodes.bottom_right[c] = values[c][y + 1][x + 1];
    }
    return nodes;
  }
};

// Where this thread's element lies. One that is off the grid has zero coefficients, like any outside the domain.
struct Place {
  int64_t batch, row, column;
  bool on_grid;

  __device__ __forceinline__ Place(const Call& call, const Tile& tile)
      : batch(tile.batch),
        row(tile.row + threadIdx.y),
        column(tile.column + threadIdx.x),
        on_grid(row >= 0 && row < call.height - 1 && column >= 0 && column < call.width - 1) {}

  template <class Law, class T>
  __device__ __forceinline__ void read(const Call& call, Coefficients<Law, T>& element, int64_t slice = 0) const {
    PIXELFEM_UNROLL
    for (int k = 0; k < Law::coefficients; ++k) {
      const Field& field = call.coefficients[k];
      element.coefficient[k] = on_grid ? field.row<T>(batch, 0, row, slice)[column * field.column_stride] : T{};
    }
  }

  // Of the K results for this element.
  template <class T, int K>
  __device__ __forceinline__ T& result(const Call& call, int k, int64_t slice = 0) const {
    const int64_t slices = call.cells == Cells::voxels ? call.depth - 1 : 1;
    return static_cast<T*>(
        call.out)[(((batch * K + k) * slices + slice) * (call.height - 1) + row) * (call.width - 1) + column];
  }
};

// Each thread passes its element's forces in one slice, and writes the sum for its top left node.
template <class T, int C>
__device__ __forceinline__ void sum_at_nodes(const Call& call, const Place& place, const Corners<T, C>& force,
                                             int64_t slice = 0) {
  __shared__ T top_right[C][kTileRows][kTileColumns], bottom_left[C][kTileRows][kTileColumns],
      bottom_right[C][kTileRows][kTileColumns];
  const int y = threadIdx.y, x = threadIdx.x;
  PIXELFEM_UNROLL
  for (int c = 0; c < C; ++c) {
    top_right[c][y][x] = force.top_right[c];
    bottom_left[c][y][x] = force.bottom_left[c];
    bottom_right[c][y][x] = force.bottom_right[c];
  }
  __syncthreads();
  if (y == 0 || x == 0 || place.row >= call.height || place.column >= call.width) return;
  PIXELFEM_UNROLL
  for (int c = 0; c < C; ++c) {
    static_cast<T*>(call.out)[(((place.batch * C + c) * call.depth + slice) * call.height + place.row) * call.width +
                              place.column] =
        (force.top_left[c] + top_right[c][y][x - 1]) + (bottom_left[c][y - 1][x] + bottom_right[c][y - 1][x - 1]);
  }
}

// The sum over the block, valid in its first thread.
template <class T>
__device__ __forceinline__ T block_sum(T value) {
  __shared__ T sums[kThreads];
  const int rank = thread_rank();
  sums[rank] = value;
  for (int half = kThreads / 2; half > 0; half /= 2) {
    __syncthreads();
    if (rank < half) sums[rank] = value += sums[rank + half];
  }
  __syncthreads();  // before the next sum overwrites these
  return value;
}

// One for each tile of each slice of elements.
PIXELFEM_INLINE int64_t partial_sums(const Call& call) {
  return Tiling<0>(call.height, call.width).per_image() * (call.cells == Cells::voxels ? call.depth - 1 : 1);
}

template <class T>
__global__ void __launch_bounds__(kThreads) sum_problems(Call call) {
  const int64_t tiles = partial_sums(call);
  for (int64_t batch = blockIdx.x; batch < call.batch; batch += gridDim.x) {
    double sum = 0;
    for (int64_t tile = thread_rank(); tile < tiles; tile += kThreads) sum += call.partial_sums[batch * tiles + tile];
    sum = block_sum(sum);
    if (thread_rank() == 0) static_cast<T*>(call.out)[batch] = static_cast<T>(sum);
  }
}

template <class Argument>
void launch_blocks(void (*kernel)(Argument), int64_t blocks, const Argument& argument, void* stream) {
  const unsigned limited = static_cast<unsigned>(blocks < kMaxBlocks ? blocks : kMaxBlocks);
  launch(kernel, limited, dim3(kTileColumns, kTileRows), argument, stream);
}

inline void launch_blocks(void (*kernel)(Call), int64_t blocks, const Call& call) {
  launch_blocks(kernel, blocks, call, call.stream);
}

template <class T>
void run_on_images(const Call& call);
template <class T>
void run_on_volumes(const Call& call);

}  // namespace pixelfem::cuda
