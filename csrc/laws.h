// The material laws, each written once for both dimensions and every back end.
//
// A law gives its energy density and its flux at one point. Both must be proportional to the coefficients taken
// together. The elements derive tangents and coefficient gradients from them. To add a law, add a struct and list it in
// `Laws`. Python finds it by its name, and reads its traits from here.
#pragma once

#include <string_view>

#include "plane_stress.h"
#include "solid_laws.h"

namespace pixelfem {

template <int D>
struct Diffusion : Traits {
  static constexpr const char* name = "diffusion";
  static constexpr const char* coefficient_names[] = {"conductivity"};
  static constexpr int components = 1, coefficients = 1;
  static constexpr bool linear = true, isotropic_scalar = true;

  template <class V>
  static PIXELFEM_INLINE V energy(const Gradient<V, 1, D>& g, const Material<V, 1>& m) {
    V squares = g.along[0][0] * g.along[0][0];
    PIXELFEM_UNROLL
    for (int i = 1; i < D; ++i) squares += g.along[i][0] * g.along[i][0];
    return m.coefficient[0] * squares / 2;
  }

  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, 1, D> flux(const Gradient<N, 1, D>& g, const Material<V, 1>& m) {
    Gradient<N, 1, D> flux;
    PIXELFEM_UNROLL
    for (int i = 0; i < D; ++i) flux.along[i][0] = m.coefficient[0] * g.along[i][0];
    return flux;
  }

  template <class V>
  static PIXELFEM_INLINE V hourglass_stiffness(const Material<V, 1>& m, V weight) {
    return m.coefficient[0] * (D * weight);
  }

  static double top_modulus(const Gradient<double, 1, D>&, const Material<double, 1>& m) { return m.coefficient[0]; }
};

template <int D>
struct AnisotropicDiffusion : Traits {
  static constexpr const char* name = "anisotropic_diffusion";
  static constexpr const char* coefficient_names[] = {"xx", "yy", D == 2 ? "xy" : "zz", "yz", "xz", "xy"};
  static constexpr int components = 1, coefficients = D * (D + 1) / 2;
  static constexpr bool linear = true;

  template <class V>
  static PIXELFEM_INLINE V entry(const Material<V, coefficients>& m, int i, int j) {
    return m.coefficient[i == j ? i : coefficients - i - j];
  }

  template <class V>
  static PIXELFEM_INLINE V energy(const Gradient<V, 1, D>& g, const Material<V, coefficients>& m) {
    const Gradient<V, 1, D> f = flux(g, m);
    V twice = g.along[0][0] * f.along[0][0];
    PIXELFEM_UNROLL
    for (int i = 1; i < D; ++i) twice += g.along[i][0] * f.along[i][0];
    return twice / 2;
  }

  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, 1, D> flux(const Gradient<N, 1, D>& g, const Material<V, coefficients>& m) {
    Gradient<N, 1, D> flux;
    PIXELFEM_UNROLL
    for (int i = 0; i < D * D; ++i) {
      const N term = entry(m, i / D, i % D) * g.along[i % D][0];
      flux.along[i / D][0] = i % D ? flux.along[i / D][0] + term : term;
    }
    return flux;
  }

  template <class V>
  static PIXELFEM_INLINE V hourglass_stiffness(const Material<V, coefficients>& m, V weight) {
    return (m.coefficient[0] + m.coefficient[1] + (D == 3 ? m.coefficient[2] : constant<V>(-0.0))) * weight;
  }

  // By Gershgorin.
  static double top_modulus(const Gradient<double, 1, D>&, const Material<double, coefficients>& m) {
    double rows[D] = {}, top = 0;
    for (int i = 0; i < D * D; ++i) top = at_least(top, rows[i / D] += std::abs(entry(m, i / D, i % D)));
    return top;
  }
};

// A solid's law in the enhanced element. The third coefficient takes the place of lam in bending. It is
// 2 lam mu / (lam + 2 mu), which the caller works out, so that the law stays linear in its coefficients.
template <class Law>
struct Enhanced : Law {
  using Plain = Law;
  static constexpr const char* coefficient_names[] = {"lam", "mu", "bending_lam"};
  static constexpr int coefficients = 3, D = Law::components;
  static constexpr bool enhanced = true;

  template <class V>
  static PIXELFEM_INLINE Material<V, 2> plain(const Material<V, 3>& m) {
    return {{m.coefficient[0], m.coefficient[1]}, m.j_min, m.j_max};
  }

  template <class V>
  static PIXELFEM_INLINE V energy(const Gradient<V, D, D>& g, const Material<V, 3>& m) {
    return Law::energy(g, plain(m));
  }

  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, D, D> flux(const Gradient<N, D, D>& g, const Material<V, 3>& m) {
    return Law::flux(g, plain(m));
  }

  // Under a stretch s the bending is s^2 times as stiff. Gershgorin bounds that by the rows of F^T F.
  static double top_modulus(const Gradient<double, D, D>& g, const Material<double, 3>& m) {
    double largest = 1;
    for (int i = 0; !Law::linear && i < D; ++i) {
      double row = 0;
      for (int j = 0; j < D; ++j) {
        double product = 0;
        for (int c = 0; c < D; ++c) product += (g.along[i][c] + (i == c)) * (g.along[j][c] + (j == c));
        row += std::abs(product);
      }
      largest = at_least(largest, row);
    }
    const double bending = (D - 1) * at_least(m.coefficient[2], 0.0) + 2 * m.coefficient[1];
    return at_least(Law::top_modulus(g, plain(m)), largest * bending);
  }
};

template <int D>
struct EnhancedElasticity : Enhanced<Elasticity<D>> {
  static constexpr const char* name = "enhanced_elasticity";
};

template <int D>
struct EnhancedNeoHookean : Enhanced<NeoHookean<D>> {
  static constexpr const char* name = "enhanced_neo_hookean";
};

template <int D>
struct EnhancedExtendedNeoHookean : Enhanced<ExtendedNeoHookean<D>> {
  static constexpr const char* name = "enhanced_extended_neo_hookean";
};

struct EnhancedPlaneStressNeoHookean : Enhanced<PlaneStressNeoHookean> {
  static constexpr const char* name = "enhanced_plane_stress_neo_hookean";
};

template <class... Law>
struct LawList {
  template <class... More>
  using With = LawList<Law..., More...>;

  // Calls visit(law) for every law.
  template <class Visitor>
  static void for_each(Visitor&& visit) {
    (visit(Law{}), ...);
  }

  // Calls visit(law) for the law of this name, if there is one.
  template <class Visitor>
  static void find(std::string_view name, Visitor&& visit) {
    ((name == Law::name ? visit(Law{}) : void()), ...);
  }
};

template <int D>
using LawsOfAnyDimension =
    LawList<Diffusion<D>, Elasticity<D>, NeoHookean<D>, ExtendedNeoHookean<D>, AnisotropicDiffusion<D>,
            EnhancedElasticity<D>, EnhancedNeoHookean<D>, EnhancedExtendedNeoHookean<D>>;

template <int D>
using Laws =
    std::conditional_t<D == 2, LawsOfAnyDimension<2>::With<PlaneStressNeoHookean, EnhancedPlaneStressNeoHookean>,
                       LawsOfAnyDimension<D>>;

template <class V, int C, int D>
PIXELFEM_INLINE Gradient<Dual<V>, C, D> dual_of(const Gradient<V, C, D>& g, const Gradient<V, C, D>& dg) {
  Gradient<Dual<V>, C, D> dual;
  PIXELFEM_UNROLL
  for (int i = 0; i < C * D; ++i) dual.along[i / C][i % C] = {g.along[i / C][i % C], dg.along[i / C][i % C]};
  return dual;
}

// The derivative of a law's flux at g along dg.
template <class Law, class V, int C, int D, int K>
PIXELFEM_INLINE Gradient<V, C, D> flux_slope(const Gradient<V, C, D>& g, const Gradient<V, C, D>& dg,
                                             const Material<V, K>& m) {
  const Gradient<Dual<V>, C, D> flux = Law::flux(dual_of(g, dg), m);
  Gradient<V, C, D> slope;
  PIXELFEM_UNROLL
  for (int i = 0; i < C * D; ++i) slope.along[i / C][i % C] = flux.along[i / C][i % C].slope;
  return slope;
}

}  // namespace pixelfem
