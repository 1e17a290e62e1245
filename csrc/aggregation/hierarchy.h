// What the set-up leaves for the iteration: a header, and arrays without pointers, which can move to any device.
#pragma once

#include <cstddef>

#include "../call.h"
#include "springs.h"

namespace pixelfem::aggregation {

constexpr int kMaxLevels = 24;

// Consecutive nodes of one row. The spans cover the body, and the passes over the grid skip the rest.
struct Span {
  int32_t column, row, slice, length;
};

// A cell of the first level: some of the 2^d elements from this one on. Bit x + 2 y + 4 z says which.
struct Piece {
  int32_t column, row, slice;
  uint32_t elements;
};

// A node on periodic sides. It has a copy for each non-empty subset of `axes`.
struct Seam {
  int32_t column, row, slice;
  uint32_t axes;
};

// Calls visit(column, row, slice) for each copy, on a grid with so many nodes.
template <class Visitor>
PIXELFEM_INLINE void each_copy_of(const Seam& seam, int64_t width, int64_t height, int64_t depth, Visitor&& visit) {
  for (uint32_t axes = seam.axes; axes; axes = (axes - 1) & seam.axes) {
    visit(axes & 1 ? int32_t(width - 1) : seam.column, axes & 2 ? int32_t(height - 1) : seam.row,
          axes & 4 ? int32_t(depth - 1) : seam.slice);
  }
}

// One pass over some cells of a coarse level. No cell of a step reads what another writes.
struct Step {
  enum Kind : int32_t {
    start,     // x = D^-1 b
    clear,     // x = 0
    relax,     // x += D^-1 (b - A x)
    gather,    // b = the residuals of the children below `children_end`
    correct,   // x += weight times the parent's x
    remember,  // x *= weight, and keep it
    lengthen,  // x = the kept one, plus weight times the change since
    invert     // x = A^-1 b, on the last level
  } kind;
  int32_t level;
  uint32_t begin, end, children_end;
  double weight;
};

struct Header {
  char law[40];
  int32_t ndim, components, coefficients, levels;
  bool is_double, is_linear, finite_volumes;
  bool wraps[3];                 // along the columns, the rows and the slices
  int64_t width, height, depth;  // in nodes
  int64_t spans, seams, robin_rows, steps, cells[kMaxLevels];
  double spacing[3];    // along x, y and z
  double unit;          // the least of those, which is the cycle's unit of length
  double scale;         // from the true operator to the cycle's
  double top;           // no eigenvalue of the cycle's operator, over its diagonal weights, is above this
  double period[3][3];  // see Lattice

  PIXELFEM_INLINE int64_t nodes() const { return width * height * depth; }
  // Element fields have the shape of the nodes, and this many zeros in front, so that no neighbour is out of bounds.
  PIXELFEM_INLINE int64_t margin() const { return (ndim == 3 ? width * height : 0) + width + 1; }
};

// The arrays, in order. Those of each level follow those of the grid.
namespace of_grid {
enum : int {
  header,
  steps,  // the host reads these two
  steps_on_device,
  spans,
  seams,
  pieces,
  weights,
  cells,
  inverse,
  state,
  coefficients,  // one array for each
  robin_rows = coefficients + kMaxCoefficients,
  robin_starts,
  robin_columns,
  robin_values,
  last_inverse,
  count
};
}
namespace of_level {
enum : int { starts, links, pivots, parents, child_starts, children, count };
}
constexpr int array_of(int level, int which) { return of_grid::count + level * of_level::count + which; }

// The state of conjugate gradients. It stays on the device, and Python reads it as a vector.
struct Progress {
  double norm, tolerance, iterations, outcome;
  double scale, slope, alpha, beta;
};
constexpr double kRunning = 0, kReached = 1, kNotPositive = 2;

// A request to the iteration.
struct Work {
  const Header* header;
  const void* const* arrays;
  Call exact;  // the tangent in float64, without its v and out
  double *x, *r;
  Progress* progress;
  void* workspace;     // as the last request left it; at first it may hold anything
  int64_t iterations;  // at most so many more. With none, it applies the preconditioner once: x = M r
};

// Hands out parts of the workspace, or with a null pointer only measures it.
class Workspace {
 public:
  explicit Workspace(void* memory) : base_(reinterpret_cast<uintptr_t>(memory)) {}

  template <class T>
  T* take(int64_t count) {
    const uintptr_t address = base_ + bytes_;
    // The odd number of lines keeps fields of equal size out of each other's cache sets.
    bytes_ += (count * sizeof(T) + 4095) / 4096 * 4096 + 5 * 64;
    return reinterpret_cast<T*>(address);
  }

  size_t bytes() const { return bytes_; }

 private:
  uintptr_t base_;
  size_t bytes_ = 0;
};

// A sum over the grid has at most this many partial sums, of consecutive spans.
constexpr int64_t kPartialSums = 2048;

template <class T, int C>
struct Vectors {
  void* p;  // in float64 for the elements' kernels, and as precise as z for finite volumes
  double *q, *partial_sums;
  T* z;
  Motion<T, C>*x[kMaxLevels], *b[kMaxLevels], *kept[kMaxLevels];

  Vectors(const Header& header, Workspace& memory) {
    p = memory.take<char>(C * header.nodes() * (header.finite_volumes ? sizeof(T) : sizeof(double)));
    q = memory.take<double>(C * header.nodes() + kApart);
    partial_sums = memory.take<double>(kPartialSums);
    // While the cycle runs, q is free. In float32 it holds both the cycle's forces and z.
    z = sizeof(T) == sizeof(double) ? memory.take<T>(C * header.nodes()) : offset(q, C * header.nodes() + kApart);
    for (int level = 0; level < header.levels; ++level) {
      const int64_t cells = header.cells[level];
      x[level] = memory.take<Motion<T, C>>(cells + 1), b[level] = memory.take<Motion<T, C>>(cells);
      kept[level] = memory.take<Motion<T, C>>(cells);
    }
  }

 private:
  static constexpr int64_t kApart = 80;

  static T* offset(double* base, int64_t count) {
    return reinterpret_cast<T*>(reinterpret_cast<uintptr_t>(base) + count * sizeof(T));
  }
};

// Calls Runner<T, D, C>::run(arguments...) for the header's precision, dimension and components.
template <template <class, int, int> class Runner, class... Arguments>
auto dispatch(const Header& header, Arguments&&... arguments) {
  const auto in = [&](auto number) {
    using T = decltype(number);
    if (header.ndim == 2)
      return header.components == 1 ? Runner<T, 2, 1>::run(arguments...) : Runner<T, 2, 2>::run(arguments...);
    return header.components == 1 ? Runner<T, 3, 1>::run(arguments...) : Runner<T, 3, 3>::run(arguments...);
  };
  return header.is_double ? in(double{}) : in(float{});
}

}  // namespace pixelfem::aggregation
