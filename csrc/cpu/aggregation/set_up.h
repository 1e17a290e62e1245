// The set-up of the aggregation multigrid, in plain terms. It always runs on the host.
#pragma once

#include <functional>

#include "../../aggregation/hierarchy.h"

namespace pixelfem::aggregation {

// One linear system in float64: the tangent of `elements.law` at `elements.u`, and Robin terms.
struct System {
  Call elements;
  int components;
  bool wraps[3];        // along the columns, the rows and the slices
  bool needs_double;    // in the cycle
  bool finite_volumes;  // instead of the elements, for diffusion
  const bool* unknown;  // [C, nodes]
  int64_t robin_terms;
  const int64_t* robin_ends;  // [2, E], positions in [C, nodes]
  const double *robin_diagonal, *robin_coupling;
};

// Returns memory for the array with this number, which the caller keeps. See `of_grid` and `array_of`.
using Allocate = std::function<void*(int number, size_t bytes)>;

void set_up(const System& system, const Allocate& allocate);

template <class V>
V* allocated(const Allocate& allocate, int number, int64_t count) {
  return static_cast<V*>(allocate(number, count * sizeof(V)));
}

}  // namespace pixelfem::aggregation
