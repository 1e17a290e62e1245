// The CPU kernels for each kind of cell. Each kind and precision has an object file, so that they compile side by side.
#pragma once

#include "../call.h"

namespace pixelfem::PIXELFEM_ISA {

template <class T>
void sweep_squares(const Call& call);
template <class T>
void sweep_rectangles(const Call& call);
template <class T>
void sweep_voxels(const Call& call);

constexpr int64_t kRowsPerSum = 16;

// One for each band of an image's rows, or for each slice of a volume.
inline int64_t partial_sums(const Call& call) {
  return call.cells == Cells::voxels ? call.depth - 1 : divide_up(call.height - 1, kRowsPerSum);
}

}  // namespace pixelfem::PIXELFEM_ISA
