// The neo-Hookean law of a thin sheet: that of a volume, at the thickness where no stress acts across the sheet.
//
// Its coefficients are those of plane stress at small strains: lam is E nu / (1 - nu^2). The thickness depends on their
// ratio, so the law is proportional to both together, but not linear in each.
#pragma once

#include "solid_laws.h"

namespace pixelfem {

struct PlaneStressNeoHookean : NeoHookean<2> {
  static constexpr const char* name = "plane_stress_neo_hookean";
  static constexpr bool linear_in_coefficients = false;

  // The thickness stretch less one, for the area's stretch 1 + d. With r = nu / (1 - nu) and the area's stretch a, the
  // thickness solves (1 - r + 2 r a^2) t^2 - 2 r a t - (1 - r) = 0. This form of its root subtracts nothing of order
  // one.
  template <class N, class V>
  static PIXELFEM_INLINE N thickening(N d, const Material<V, 2>& m) {
    const V one = constant<V>(1), r = m.coefficient[0] / (2 * m.coefficient[1]), rest = one - r;
    const N a = d + one;
    const N root = square_root((r * (one + rest)) * (a * a) + rest * rest);
    return (-2 * r) * (a * d) * reciprocal(r * (a * (a + d)) + root + rest);
  }

  // mu (1 - t^2 / a)
  template <class N, class V>
  static PIXELFEM_INLINE N pressure(N d, const Material<V, 2>& m) {
    const N e = thickening(d, m);
    return m.coefficient[1] * ((d - e * (e + constant<V>(2))) * reciprocal(d + constant<V>(1)));
  }

  // At that thickness, the volume's lam (J - 1) equals mu (1 - t^2) / J, which stays finite when it is incompressible.
  template <class V>
  static PIXELFEM_INLINE V energy(const Gradient<V, 2, 2>& g, const Material<V, 2>& m) {
    const V d = dilation(g), e = thickening(d, m), swelling = d + e + d * e;
    const V across = log_gap(e) + e * (e - (e + 2) * swelling / (swelling + 1)) / 2;
    const Material<V, 2> without_lam{{V{}, m.coefficient[1]}, m.j_min, m.j_max};
    return keep_if(unmasked(d, m), energy_from(g, without_lam, d, log_gap(d) + keep_if(!(d <= -1), across)));
  }

  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, 2, 2> flux(const Gradient<N, 2, 2>& g, const Material<V, 2>& m) {
    const N d = dilation(g);
    return masked(flux_from(g, m.coefficient[1], pressure(d, m)), value_of(d), m);
  }

  static double top_modulus(const Gradient<double, 2, 2>& g, const Material<double, 2>& m) {
    const double mu = m.coefficient[1], d = dilation(g), j = 1 + d;
    const Dual<double> p = pressure(Dual<double>{d, 1}, m);
    return top_modulus_from(g, mu, j * (mu - p.value), j * (j * p.slope + p.value - mu));
  }
};

}  // namespace pixelfem
