// Between the nodes and the first level's cells, on host and device. A node follows the mean of the cells of the
// elements around it, weighted by their stiffness, so it stays with the stiff phase.
#pragma once

#include "hierarchy.h"

namespace pixelfem::aggregation {

template <class T, int D, int C>
struct Nodes {
  int64_t width, height, depth, count;
  const T *weights, *inverse, *state;  // by element; one over their sum, or zero where no unknown is; null if linear
  const uint32_t* cells;               // by element
  T origin[3], step[3];

  Nodes(const Header& header, const void* const* arrays)
      : width(header.width),
        height(header.height),
        depth(header.depth),
        count(header.nodes()),
        weights(static_cast<const T*>(arrays[of_grid::weights]) + header.margin()),
        inverse(static_cast<const T*>(arrays[of_grid::inverse])),
        state(header.is_linear ? nullptr : static_cast<const T*>(arrays[of_grid::state])),
        cells(header.finite_volumes ? nullptr
                                    : static_cast<const uint32_t*>(arrays[of_grid::cells]) + header.margin()) {
    const int64_t sizes[3] = {width, height, depth};
    for (int axis = 0; axis < 3; ++axis) {
      // y runs against the rows, and z against the slices.
      step[axis] = static_cast<T>((axis ? -1 : 1) * header.spacing[axis] / header.unit);
      origin[axis] = -step[axis] * static_cast<T>(sizes[axis] / 2);
    }
  }

  PIXELFEM_INLINE int64_t at(int64_t column, int64_t row, int64_t slice) const {
    return (slice * height + row) * width + column;
  }

  PIXELFEM_INLINE T coordinate(int axis, int32_t index) const { return origin[axis] + step[axis] * T(index); }

  // The weighted sum over the elements that lie between this node and the next of its row.
  PIXELFEM_INLINE Motion<T, C> beyond(int64_t node, const Motion<T, C>* x) const {
    Motion<T, C> sum{};
    PIXELFEM_UNROLL
    for (int i = 0; i < 1 << (D - 1); ++i) {
      const int64_t element = node - (i & 1) * width - (i >> 1) * width * height;
      sum.add(x[cells[element]], weights[element]);
    }
    return sum;
  }

  // Adds the weighted sum of the motions around the node at this place to the node `target`.
  PIXELFEM_INLINE void move(const Motion<T, C>& sum, int32_t column, int32_t row, int32_t slice, int64_t target,
                            T* z) const {
    T point[3] = {coordinate(0, column), coordinate(1, row), coordinate(2, slice)};
    PIXELFEM_UNROLL
    for (int c = 0; c < kLevers<C>; ++c) point[c] += state ? state[c * count + at(column, row, slice)] : 0;
    const Motion<T, C> here = sum.motion_at(point);
    PIXELFEM_UNROLL
    for (int c = 0; c < C; ++c) z[c * count + target] += inverse[c * count + target] * here.of[c];
  }
};

template <class T, int D, int C>
struct Prolong {
  Nodes<T, D, C> nodes;
  const Motion<T, C>* x;
  T* z;

  PIXELFEM_INLINE void operator()(const Span& span) const {
    const int64_t first = nodes.at(span.column, span.row, span.slice);
    Motion<T, C> before = nodes.beyond(first - 1, x);
    for (int32_t i = 0; i < span.length; ++i) {
      const Motion<T, C> after = nodes.beyond(first + i, x);
      before.add(after);
      nodes.move(before, span.column + i, span.row, span.slice, first + i, z);
      before = after;
    }
  }
};

// What the elements beside its copies give to a node on a periodic side.
template <class T, int D, int C>
struct ProlongSeam {
  Prolong<T, D, C> to;
  const Seam* seams;

  PIXELFEM_INLINE void operator()(int64_t index) const {
    const Seam seam = seams[index];
    each_copy_of(seam, to.nodes.width, to.nodes.height, to.nodes.depth,
                 [&](int32_t column, int32_t row, int32_t slice) {
                   const int64_t copy = to.nodes.at(column, row, slice);
                   Motion<T, C> sum = to.nodes.beyond(copy - 1, to.x);
                   sum.add(to.nodes.beyond(copy, to.x));
                   to.nodes.move(sum, column, row, slice, to.nodes.at(seam.column, seam.row, seam.slice), to.z);
                 });
  }
};

// The transpose of both. `shares` is the residual times `inverse`, on the copies too.
template <class T, int D, int C>
struct Restrict {
  Nodes<T, D, C> nodes;
  const Piece* pieces;
  const T* shares;
  Motion<T, C>* b;

  PIXELFEM_INLINE void operator()(int64_t cell) const {
    const Piece piece = pieces[cell];
    const int64_t first = nodes.at(piece.column, piece.row, piece.slice);
    // For each of the block's rows of nodes, the weights of the elements beside it in the first and the second column.
    T left[3][3] = {}, right[3][3] = {};
    PIXELFEM_UNROLL
    for (int i = 0; i < 1 << (D - 1); ++i) {
      const T* const pair = nodes.weights + first + nodes.at(0, i & 1, i >> 1);
      const T near = piece.elements >> 2 * i & 1 ? pair[0] : 0, far = piece.elements >> 2 * i & 2 ? pair[1] : 0;
      PIXELFEM_UNROLL
      for (int j = 0; j < 1 << (D - 1); ++j) {
        const int y = (i & 1) + (j & 1), z = (i >> 1) + (j >> 1);
        left[z][y] += near, right[z][y] += far;
      }
    }
    Motion<T, C> sum{};
    PIXELFEM_UNROLL
    for (int line = 0; line < (D == 3 ? 9 : 3); ++line) {
      const int y = line % 3, z = line / 3;
      const T near = left[z][y], far = right[z][y];
      if (near + far == 0) continue;  // the row may be off the grid, and so may its third node
      const int64_t node = first + nodes.at(0, y, z), third = far > 0 ? 2 : 1;
      const T point[3] = {nodes.coordinate(0, piece.column + 1), nodes.coordinate(1, piece.row + y),
                          nodes.coordinate(2, piece.slice + z)};
      Motion<T, C> forces[3] = {}, total{}, change{};
      PIXELFEM_UNROLL
      for (int c = 0; c < C; ++c) {
        const T* const row = shares + c * nodes.count + node;
        forces[0].of[c] = near * row[0], forces[1].of[c] = (near + far) * row[1], forces[2].of[c] = far * row[third];
        total.of[c] = forces[0].of[c] + forces[1].of[c] + forces[2].of[c];
        change.of[c] = forces[2].of[c] - forces[0].of[c];
      }
      if constexpr (C > 1) {
        total.of[C] += nodes.step[0] * change.of[1];
        if constexpr (C == 3) total.of[C + 2] -= nodes.step[0] * change.of[2];
        if (nodes.state) add_displaced_moments(forces, node, third, total);
      }
      sum.add(total.force_from(point));
    }
    b[cell] = sum;
  }

  PIXELFEM_INLINE void add_displaced_moments(const Motion<T, C> (&forces)[3], int64_t node, int64_t third,
                                             Motion<T, C>& total) const {
    PIXELFEM_UNROLL
    for (int i = 0; i < 3; ++i) {
      T displacement[3] = {};
      PIXELFEM_UNROLL
      for (int c = 0; c < C; ++c) displacement[c] = nodes.state[c * nodes.count + node + (i == 2 ? third : i)];
      const Motion<T, C> moved = forces[i].force_from(displacement);
      PIXELFEM_UNROLL
      for (int m = C; m < kModes<C>; ++m) total.of[m] += moved.of[m];
    }
  }
};

// Copies a field from the nodes on periodic sides to their copies, or adds the copies' forces to those nodes.
template <class V, class T, int D, int C>
struct JoinSeam {
  Nodes<T, D, C> nodes;
  const Seam* seams;
  V* field;
  bool adds;

  PIXELFEM_INLINE void operator()(int64_t index) const {
    const Seam seam = seams[index];
    each_copy_of(seam, nodes.width, nodes.height, nodes.depth, [&](int32_t column, int32_t row, int32_t slice) {
      PIXELFEM_UNROLL
      for (int c = 0; c < C; ++c) {
        V& original = field[c * nodes.count + nodes.at(seam.column, seam.row, seam.slice)];
        V& copy = field[c * nodes.count + nodes.at(column, row, slice)];
        if (adds) original += copy, copy = 0;
        else copy = original;
      }
    });
  }
};

}  // namespace pixelfem::aggregation
