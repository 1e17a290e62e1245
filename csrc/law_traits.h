// What a material law takes, and what it says of itself.
#pragma once

#include <cmath>

#include "numbers.h"

namespace pixelfem {

// The derivative of each component along x, y and z, or the flux that is conjugate to that.
template <class N, int C, int D>
struct Gradient {
  N along[D][C];
};

template <class V, int K>
struct Material {
  V coefficient[K];
  V j_min, j_max;
};

// What a law is unless it says otherwise.
struct Traits {
  // A linear law also gives its hourglass stiffness: the sum over the directions of d flux / d gradient for any one
  // component, times a weight.
  static constexpr bool linear = false;
  // Only such a law has kernels for the derivatives by its coefficients. The reference implementation serves the
  // others.
  static constexpr bool linear_in_coefficients = true;
  // The flux is one number times the gradient, so any orthogonal axes will do.
  static constexpr bool isotropic_scalar = false;
  // Whether the solver takes its tangent. Such a law also gives `top_modulus`: no eigenvalue of d flux / d gradient is
  // above it.
  static constexpr bool solvable = true;
  // The first `limits` of j_min and j_max, which its ops take last.
  static constexpr int limits = 0;
  static constexpr const char* limits_schema = "";
  // Whether it drops the points outside those limits, rather than continuing below j_min.
  static constexpr bool masks = false;
  // Whether enhanced.h integrates it, rather than Gauss's rule.
  static constexpr bool enhanced = false;
};

}  // namespace pixelfem
