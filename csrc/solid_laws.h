// The laws of isotropic solids.
#pragma once

#include "law_traits.h"

namespace pixelfem {

template <int D>
struct Solid : Traits {
  static constexpr const char* coefficient_names[] = {"lam", "mu"};
  static constexpr int components = D, coefficients = 2;

  template <class N>
  using Tensor = Gradient<N, D, D>;

  template <class N>
  static PIXELFEM_INLINE N trace(const Tensor<N>& g) {
    N sum = g.along[0][0];
    PIXELFEM_UNROLL
    for (int i = 1; i < D; ++i) sum = sum + g.along[i][i];
    return sum;
  }

  // Adding minus zero changes nothing, so the compiler drops it.
  template <class V>
  static PIXELFEM_INLINE V diagonal_squares(const Tensor<V>& g) {
    V sum = constant<V>(-0.0);
    PIXELFEM_UNROLL
    for (int i = 0; i < D; ++i) sum += g.along[i][i] * g.along[i][i];
    return sum;
  }

  // Of the engineering shear strains.
  template <class V>
  static PIXELFEM_INLINE V shear_squares(const Tensor<V>& g) {
    V sum = constant<V>(-0.0);
    PIXELFEM_UNROLL
    for (int i = 0; i < D * (D - 1) / 2; ++i) {
      const V shear = g.along[i][(i + 1) % D] + g.along[(i + 1) % D][i];
      sum += shear * shear;
    }
    return sum;
  }
};

template <int D>
struct Elasticity : Solid<D> {
  static constexpr const char* name = "elasticity";
  static constexpr bool linear = true;

  template <class V>
  static PIXELFEM_INLINE V energy(const Gradient<V, D, D>& g, const Material<V, 2>& m) {
    const V lam = m.coefficient[0], mu = m.coefficient[1], trace = Solid<D>::trace(g);
    return lam * trace * trace / 2 + mu * (Solid<D>::diagonal_squares(g) + Solid<D>::shear_squares(g) / 2);
  }

  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, D, D> flux(const Gradient<N, D, D>& g, const Material<V, 2>& m) {
    const V mu = m.coefficient[1];
    const N pressure = m.coefficient[0] * Solid<D>::trace(g);
    Gradient<N, D, D> stress;
    PIXELFEM_UNROLL
    for (int entry = 0; entry < D * D; ++entry) {
      const int i = entry / D, j = entry % D;
      stress.along[i][j] = i == j ? (mu + mu) * g.along[i][i] + pressure : mu * (g.along[i][j] + g.along[j][i]);
    }
    return stress;
  }

  template <class V>
  static PIXELFEM_INLINE V hourglass_stiffness(const Material<V, 2>& m, V weight) {
    return (m.coefficient[0] + (D + 1) * m.coefficient[1]) * weight;
  }

  static double top_modulus(const Gradient<double, D, D>&, const Material<double, 2>& m) {
    return D * at_least(m.coefficient[0], 0.0) + 2 * m.coefficient[1];
  }
};

// W = mu/2 (F:F - D - 2 ln J) + lam/2 (J - 1)^2, in terms of H = F - I, d = J - 1 and cof F - I. Nothing of order one
// is ever subtracted, so small strains keep their precision. Laws of this form differ in their `pressure`, and in
// whether they mask; cpu/staged_element.h sums their flux in closed form.
template <int D>
struct NeoHookeanForm : Solid<D> {
  // An entry of cof H, for three dimensions.
  template <class N>
  static PIXELFEM_INLINE N minor_of(const Gradient<N, D, D>& g, int i, int j) {
    const int a = (i + 1) % D, b = (i + 2) % D, p = (j + 1) % D, q = (j + 2) % D;
    return g.along[a][p] * g.along[b][q] - g.along[a][q] * g.along[b][p];
  }

  // An entry of cof F - I.
  template <class N>
  static PIXELFEM_INLINE N cofactor_excess(const Gradient<N, D, D>& g, int i, int j) {
    const int a = (i + 1) % D, b = (i + 2) % D;
    if constexpr (D == 2) return i == j ? g.along[a][a] : -g.along[j][i];
    else return i == j ? (g.along[a][a] + g.along[b][b]) + minor_of(g, i, i) : minor_of(g, i, j) - g.along[j][i];
  }

  // By the cofactors of the first row.
  template <class N>
  static PIXELFEM_INLINE N dilation(const Gradient<N, D, D>& g) {
    N products = g.along[0][0] * cofactor_excess(g, 0, 0);
    PIXELFEM_UNROLL
    for (int j = 1; j < D; ++j) products = products + g.along[0][j] * cofactor_excess(g, 0, j);
    return (g.along[0][0] + cofactor_excess(g, 0, 0)) + products;
  }

  // `barrier` is d - ln J. The rest of mu's share is H:H / 2 + tr H - d, in squares that a rotation leaves small.
  template <class V>
  static PIXELFEM_INLINE V energy_from(const Gradient<V, D, D>& g, const Material<V, 2>& m, V d, V barrier) {
    V squares = Solid<D>::shear_squares(g);
    PIXELFEM_UNROLL
    for (int i = 0; i < D * (D - 1) / 2; ++i) {
      const V stretch = g.along[i][i] - g.along[(i + 1) % D][(i + 1) % D];
      squares += stretch * stretch;
    }
    if constexpr (D == 3) {
      squares -= Solid<D>::diagonal_squares(g);
      PIXELFEM_UNROLL
      for (int j = 0; j < D; ++j) barrier -= g.along[0][j] * minor_of(g, 0, j);
    }
    return m.coefficient[1] * (squares / 2 + barrier) + m.coefficient[0] * d * d / 2;
  }

  // P = mu (F - cof F) + pressure cof F, where `pressure` is the derivative of the volumetric terms by J.
  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, D, D> flux_from(const Gradient<N, D, D>& g, V mu, N pressure) {
    Gradient<N, D, D> stress;
    PIXELFEM_UNROLL
    for (int entry = 0; entry < D * D; ++entry) {
      const int i = entry / D, j = entry % D;
      const N excess = cofactor_excess(g, i, j), elastic = mu * (g.along[i][j] - excess);
      stress.along[i][j] = (i == j ? pressure + elastic : elastic) + pressure * excess;
    }
    return stress;
  }
};

// A point whose J is outside [j_min, j_max] contributes nothing.
template <int D>
struct NeoHookean : NeoHookeanForm<D> {
  using Form = NeoHookeanForm<D>;
  static constexpr const char* name = "neo_hookean";
  static constexpr const char* limits_schema = ", float j_min=0.1, float j_max=5.0";
  static constexpr int limits = 2;
  static constexpr bool masks = true;

  // Without a lower limit nothing is masked for being NaN, so that a broken field shows.
  template <class V>
  static PIXELFEM_INLINE auto unmasked(V d, const Material<V, 2>& m) {
    const V j = d + 1;
    return ((j >= m.j_min) | (m.j_min == constant<V>(-kInfinity<double>))) & !(j > m.j_max);
  }

  template <class V>
  static PIXELFEM_INLINE V energy(const Gradient<V, D, D>& g, const Material<V, 2>& m) {
    const V d = Form::dilation(g);
    return keep_if(unmasked(d, m), Form::energy_from(g, m, d, log_gap(d)));
  }

  template <class N, class V>
  static PIXELFEM_INLINE N pressure(N d, const Material<V, 2>& m) {
    const V lam = m.coefficient[0], mu = m.coefficient[1];
    return d * (mu * reciprocal(d + constant<V>(1)) + lam);
  }

  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, D, D> masked(Gradient<N, D, D> stress, V d, const Material<V, 2>& m) {
    const auto keep = unmasked(d, m);
    PIXELFEM_UNROLL
    for (int i = 0; i < D * D; ++i) stress.along[i / D][i % D] = keep_if(keep, stress.along[i / D][i % D]);
    return stress;
  }

  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, D, D> flux(const Gradient<N, D, D>& g, const Material<V, 2>& m) {
    const N d = Form::dilation(g);
    return masked(Form::flux_from(g, m.coefficient[1], pressure(d, m)), value_of(d), m);
  }

  static double top_modulus(const Gradient<double, D, D>& g, const Material<double, 2>& m) {
    const double lam = m.coefficient[0], mu = m.coefficient[1], d = Form::dilation(g), j = 1 + d;
    return top_modulus_from(g, mu, mu - lam * j * d, lam * j * (2 * j - 1));
  }

  // For the tangent mu H + turning G H^T G + swelling (G : H) G along H, with G = F^-T.
  static double top_modulus_from(const Gradient<double, D, D>& g, double mu, double turning, double swelling) {
    const double j = 1 + Form::dilation(g);
    double cofactor[D][D], trace = 0, largest = 0;  // of cof F times its transpose, the latter by Gershgorin
    for (int i = 0; i < D * D; ++i) cofactor[i / D][i % D] = Form::cofactor_excess(g, i / D, i % D) + (i / D == i % D);
    for (int a = 0; a < D; ++a) {
      double row = 0;
      for (int b = 0; b < D; ++b) {
        double product = 0;
        for (int k = 0; k < D; ++k) product += cofactor[a][k] * cofactor[b][k];
        row += std::abs(product), trace += a == b ? product : 0;
      }
      largest = at_least(largest, row);
    }
    return mu + (std::abs(turning) * largest + at_least(swelling, 0.0) * trace) / (j * j);
  }
};

// Below j_min the logarithm continues as its Taylor parabola. The energy stays finite and pushes an inverted point
// back, where a mask would let it hide. It is a device for training, which nothing solves.
template <int D>
struct ExtendedNeoHookean : NeoHookeanForm<D> {
  using Form = NeoHookeanForm<D>;
  static constexpr const char* name = "extended_neo_hookean";
  static constexpr const char* limits_schema = ", float j_min=0.1";
  static constexpr int limits = 1;
  static constexpr bool solvable = false;

  template <class V>
  static PIXELFEM_INLINE V energy(const Gradient<V, D, D>& g, const Material<V, 2>& m) {
    const V d = Form::dilation(g), held = at_least(d, m.j_min - 1), beyond = (d - held) / (held + 1);
    return Form::energy_from(g, m, d, log_gap(held) + beyond * (held + beyond / 2));
  }

  template <class N, class V>
  static PIXELFEM_INLINE N pressure(N d, const Material<V, 2>& m) {
    const V lam = m.coefficient[0], mu = m.coefficient[1];
    const N held = at_least(d, m.j_min - 1), inverse = reciprocal(held + constant<V>(1));
    return lam * d + mu * (inverse * (held + (d - held) * inverse));
  }

  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, D, D> flux(const Gradient<N, D, D>& g, const Material<V, 2>& m) {
    return Form::flux_from(g, m.coefficient[1], pressure(Form::dilation(g), m));
  }
};

}  // namespace pixelfem
