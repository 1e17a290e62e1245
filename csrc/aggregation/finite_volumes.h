// Finite volumes with harmonic means, on host and device: five points in an image and seven in a volume.
//
// Each element has one unknown, which is stored at its first node. The sides are periodic or insulated, and one with a
// prescribed value is a Robin term.
#pragma once

#include "passes.h"

namespace pixelfem::aggregation {

// What flows out of each element of a span through its faces.
template <class V, class In, int D>
struct Outflow {
  const V* conductivity;
  const In* v;
  V* out;
  int64_t counts[3], strides[3], conductivity_strides[3];  // along the columns, the rows and the slices
  V conductances[3];                                       // of half an element of unit conductivity
  bool wraps[3];

  // The tangent of `call`, whose conductivity must have a column stride of one.
  Outflow(const Call& call, const bool* periodic)
      : conductivity(static_cast<const V*>(call.coefficients[0].data)),
        v(static_cast<const In*>(call.v.data)),
        out(static_cast<V*>(call.out)),
        counts{call.width - 1, call.height - 1, D == 3 ? call.depth - 1 : 1},
        strides{1, call.width, call.width * call.height},
        conductivity_strides{1, call.coefficients[0].row_stride, call.coefficients[0].slice_stride},
        conductances{},
        wraps{periodic[0], periodic[1], periodic[2]} {
    for (int axis = 0; axis < D; ++axis) {
      const double* const h = call.spacing;
      conductances[axis] = static_cast<V>(2 * h[(axis + 1) % 3] / h[axis] * h[(axis + 2) % 3]);
    }
  }

  PIXELFEM_INLINE void operator()(const Span& span) const {
    const int64_t index[3] = {0, span.row, span.slice};
    Row row{conductivity + span.row * conductivity_strides[1] + span.slice * conductivity_strides[2],
            span.row * strides[1] + span.slice * strides[2],
            {-1, 1}};
    PIXELFEM_UNROLL
    for (int face = 2; face < 2 * D; ++face) row.to[face] = towards(face, index[face / 2]);
    const int64_t end = span.column + span.length < counts[0] ? span.column + span.length : counts[0];
    int64_t column = span.column;
#ifndef __CUDA_ARCH__
    // Whole vectors between the two sides. The last one overlaps the one before it.
    const int64_t first = column > 1 ? column : 1, stop = end < counts[0] ? end : counts[0] - 1;
    if (stop - first >= kRun) {
      for (; column < first; ++column) at_any(row, column);
      for (; column < stop; column += kRun) in_vector(row, column < stop - kRun ? column : stop - kRun);
      column = stop;
    }
#endif
    for (; column < end; ++column) at_any(row, column);
  }

 private:
  static constexpr int kRun = 16;

  struct Row {
    const V* conductivity;
    int64_t first, to[2 * D];  // the steps to the neighbours, in elements along their axes
  };

  // At an insulated side an element is its own neighbour, so nothing flows.
  PIXELFEM_INLINE int64_t towards(int face, int64_t index) const {
    const int64_t last = counts[face / 2] - 1, step = face % 2 ? 1 : -1;
    return index != (face % 2 ? last : 0) ? step : wraps[face / 2] ? -step * last : 0;
  }

  // A pore's value may be anything.
  PIXELFEM_INLINE V sum(const Row& row, int64_t column) const {
    const V own = row.conductivity[column], here = v[row.first + column];
    V total = 0;
    PIXELFEM_UNROLL
    for (int face = 0; face < 2 * D; ++face) {
      const int axis = face / 2;
      const V other = row.conductivity[column + row.to[face] * (axis ? conductivity_strides[axis] : 1)];
      const V drop = here - v[row.first + column + row.to[face] * (axis ? strides[axis] : 1)];
      const V flow = conductances[axis] * (other / (own + other)) * drop;
      total += other > 0 ? flow : 0;
    }
    return own > 0 ? own * total : 0;
  }

  PIXELFEM_INLINE void at_any(Row row, int64_t column) const {
    row.to[0] = towards(0, column), row.to[1] = towards(1, column);
    out[row.first + column] = sum(row, column);
  }

  PIXELFEM_INLINE void in_vector(const Row& row, int64_t column) const {
    V sums[kRun];
    PIXELFEM_KEEP_LOOP
    for (int i = 0; i < kRun; ++i) sums[i] = sum(row, column + i);
    for (int i = 0; i < kRun; ++i) out[row.first + column + i] = sums[i];
  }
};

// Between the elements and the first level's cells, each of which has one value.
template <class T, int D>
struct Members {
  const Piece* pieces;
  int64_t width, height;

  template <class Visitor>
  PIXELFEM_INLINE void each(int64_t cell, const Visitor& visit) const {
    const Piece piece = pieces[cell];
    const int64_t first = (piece.slice * height + piece.row) * width + piece.column;
    PIXELFEM_UNROLL
    for (int i = 0; i < 1 << D; ++i)
      if (piece.elements >> i & 1) visit(first + (i & 1) + ((i >> 1 & 1) + (i >> 2) * height) * width);
  }
};

template <class T, int D>
struct SumResiduals {
  Members<T, D> members;
  Pass<T> pass;
  Motion<T, 1>* b;

  PIXELFEM_INLINE void operator()(int64_t cell) const {
    const double scale = pass.progress->scale;
    T sum = 0;
    members.each(cell, [&](int64_t i) { sum += static_cast<T>(scale * pass.r[i]) - pass.forces()[i]; });
    b[cell].of[0] = sum;
  }
};

template <class T, int D>
struct SpreadCorrection {
  Members<T, D> members;
  const Motion<T, 1>* x;
  T* z;

  PIXELFEM_INLINE void operator()(int64_t cell) const {
    const T correction = x[cell].of[0];
    members.each(cell, [&](int64_t i) { z[i] += correction; });
  }
};

}  // namespace pixelfem::aggregation
