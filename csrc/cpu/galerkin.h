// The stencil that a coarse level of the multilevel network sees: pool stencil pool^T.
#pragma once

#include <cstdint>

namespace pixelfem {

// All three are contiguous filters [batch, components, components, 9, grid], as in filters.h. The pool has stride 2.
// The stencil's taps beyond its grid must be zero, and so are the result's.
struct GalerkinCall {
  int64_t batch, components, rows, columns, coarse_rows, coarse_columns;
  const float *stencil, *pool;
  float* coarse;
};

void galerkin(const GalerkinCall& call);

}  // namespace pixelfem
