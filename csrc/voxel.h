// 2 x 2 x 2 Gauss quadrature on one trilinear element, or on one element per SIMD lane.
//
// A field on the element is a sum of the monomials 1, x, y, xy, z, xz, yz and xyz in coordinates from -1 to 1. Their
// coefficients are sums and differences of the corners: the Walsh modes. The Gauss rule keeps the monomials orthogonal,
// so a linear law needs no loop over the points.
#pragma once

#include "element.h"

namespace pixelfem {

// Eight times the coefficient of each monomial, or the force that is conjugate to that. Bit i of a mode's number says
// whether it has the coordinate of direction i, which here grows with the array's index. Mode 0 is not used.
template <class V, int C>
struct Modes {
  V of[C][8];
};

// Differences come first. Those of close numbers are exact, so an offset in u costs no precision.
template <class V, int C>
PIXELFEM_INLINE Modes<V, C> modes_of(const Corners<V, C>& front, const Corners<V, C>& back) {
  Modes<V, C> modes;
  PIXELFEM_UNROLL
  for (int c = 0; c < C; ++c) {
    V(&m)[8] = modes.of[c];
    const V top = front.top_right[c] - front.top_left[c], bottom = front.bottom_right[c] - front.bottom_left[c];
    const V far_top = back.top_right[c] - back.top_left[c], far_bottom = back.bottom_right[c] - back.bottom_left[c];
    const V near_sum = bottom + top, near_change = bottom - top;
    const V far_sum = far_bottom + far_top, far_change = far_bottom - far_top;
    m[1] = far_sum + near_sum, m[5] = far_sum - near_sum;
    m[3] = far_change + near_change, m[7] = far_change - near_change;
    const V left = front.bottom_left[c] - front.top_left[c], far_left = back.bottom_left[c] - back.top_left[c];
    const V left_change = far_left - left, two = constant<V>(2);
    m[2] = two * (far_left + left) + m[3], m[6] = two * left_change + m[7];
    m[4] = constant<V>(4) * (back.top_left[c] - front.top_left[c]) + (two * left_change + m[5]);
    m[0] = constant<V>(-0.0);
  }
  return modes;
}

template <class Law, class V>
class Voxel : public Coefficients<Law, V> {
  using Base = Coefficients<Law, V>;

 public:
  static constexpr int C = Law::components, K = Law::coefficients;
  using Field = Modes<V, C>;

  PIXELFEM_INLINE explicit Voxel(const Call& call) : Base(call) {
    const double volume = call.spacing[0] * call.spacing[1] * call.spacing[2];
    volume_ = constant<V>(volume);
    // y runs against the rows, and z against the slices.
    const double scale[3] = {0.25 / call.spacing[0], -0.25 / call.spacing[1], -0.25 / call.spacing[2]};
    PIXELFEM_UNROLL
    for (int i = 0; i < 3; ++i) {
      PIXELFEM_UNROLL
      for (int order = 0; order < 3; ++order) {
        const double moment = order == 0 ? 1.0 : order == 1 ? 1.0 / 3 : 1.0 / 9;
        scale_[order][i] = constant<V>(scale[i] * (order == 0 ? 1.0 : order == 1 ? kGauss : 1.0 / 3));
        weight_[order][i] = constant<V>(volume * scale[i] * moment);
      }
    }
    PIXELFEM_UNROLL
    for (int mode = 1; mode < 8; ++mode) {
      double sum = 0;
      PIXELFEM_UNROLL
      for (int i = 0; i < 3; ++i) sum += mode >> i & 1 ? scale[i] * scale[i] : 0;
      stiffness_[mode] = constant<V>(volume * sum / (order_of(mode) == 1 ? 1 : order_of(mode) == 2 ? 3 : 9));
    }
  }

  // An empty element becomes undeformed, whatever its nodes hold.
  PIXELFEM_INLINE Field gather(const Corners<V, C>& front, const Corners<V, C>& back) const {
    Field u = modes_of(front, back);
    const auto keep = this->inside();
    PIXELFEM_UNROLL
    for (int i = 0; i < 7 * C; ++i) u.of[i / 7][1 + i % 7] = keep_if(keep, u.of[i / 7][1 + i % 7]);
    return u;
  }

  PIXELFEM_INLINE Field residual(const Field& u) const { return force_of(u, this->material()); }

  // The fields come from calls, one at each point, so that a GPU need not hold both in registers.
  template <class U, class Direction>
  PIXELFEM_INLINE Field tangent(const U& u, const Direction& v) const {
    if constexpr (Law::linear) {
      return residual(v());
    } else if constexpr (Law::enhanced) {
      return enhanced_force(this->material(), [&](int monomial) PIXELFEM_LAMBDA {
        const Gradient<V, C, 3> g = part_of(u(), monomial);
        return dual_of(g, part_of(v(), monomial));
      });
    } else {
      const Material<V, K> m = this->scaled_material(volume_ / 8);
      return integrate_flux([&](const Line& line, int side) PIXELFEM_LAMBDA {
        const Gradient<V, C, 3> g = line.gradient(u(), side);
        return flux_slope<Law>(g, line.gradient(v(), side), m);
      });
    }
  }

  PIXELFEM_INLINE V energy(const Field& u) const { return energy_of(u, this->material()); }

  PIXELFEM_INLINE V element_energy(const Field& u, int k) const { return energy_of(u, this->unit(k, constant<V>(1))); }

  template <class Direction>
  PIXELFEM_INLINE V coefficient_grad(const Field& u, const Direction& v, int k) const {
    const Field force = force_of(u, this->unit(k, constant<V>(1)));
    return keep_if(this->inside(), dot(force, v()));
  }

 private:
  static constexpr double kGauss = 0.57735026918962576;

  V volume_;
  // By the order of a monomial and by direction: from a mode to the gradient at a Gauss point, and from a flux's
  // coefficient to the force.
  V scale_[3][3], weight_[3][3];
  V stiffness_[8];  // of each mode under an isotropic scalar law

  static PIXELFEM_INLINE constexpr int order_of(int mode) { return (mode & 1) + (mode >> 1 & 1) + (mode >> 2); }

  static PIXELFEM_INLINE V dot(const Field& a, const Field& b) {
    V sums[3] = {constant<V>(-0.0), constant<V>(-0.0), constant<V>(-0.0)};
    PIXELFEM_UNROLL
    for (int i = 0; i < 7 * C; ++i) sums[i % 3] += a.of[i / 7][1 + i % 7] * b.of[i / 7][1 + i % 7];
    return sums[0] + sums[1] + sums[2];
  }

  // Adding minus zero changes nothing, so the compiler drops it.
  static PIXELFEM_INLINE Field nothing() {
    Field field;
    PIXELFEM_UNROLL
    for (int i = 0; i < 8 * C; ++i) field.of[i / 8][i % 8] = constant<V>(-0.0);
    return field;
  }

  // The two Gauss points that differ in x alone.
  struct Line {
    V factor[3][4];  // by direction: of its four modes' monomials, without the sign of x

    // The modes that have direction i, with their other two bits counting from 0 to 3.
    static PIXELFEM_INLINE constexpr int mode(int i, int rest) {
      return 1 << i | (rest & 1) << (i == 0 ? 1 : 0) | (rest >> 1) << (i == 2 ? 1 : 2);
    }

    PIXELFEM_INLINE Gradient<V, C, 3> gradient(const Field& u, int side) const {
      Gradient<V, C, 3> g;
      PIXELFEM_UNROLL
      for (int entry = 0; entry < 3 * C; ++entry) {
        const int i = entry / C, c = entry % C;
        const V even = factor[i][0] * u.of[c][mode(i, 0)] + factor[i][2] * u.of[c][mode(i, 2)];
        const V odd = factor[i][1] * u.of[c][mode(i, 1)] + factor[i][3] * u.of[c][mode(i, 3)];
        g.along[i][c] = i == 0 || side == 1 ? even + odd : even - odd;
      }
      return g;
    }
  };

  PIXELFEM_INLINE Line line_at(int index) const {
    const V y = constant<V>(index & 1 ? 1 : -1), z = constant<V>(index & 2 ? 1 : -1);
    return {{{scale_[0][0], y * scale_[1][0], z * scale_[1][0], y * z * scale_[2][0]},
             {scale_[0][1], scale_[1][1], z * scale_[1][1], z * scale_[2][1]},
             {scale_[0][2], scale_[1][2], y * scale_[1][2], y * scale_[2][2]}}};
  }

  // The transpose of `Line::gradient`, over all eight points.
  template <class Flux>
  PIXELFEM_INLINE Field integrate_flux(const Flux& flux_at) const {
    Field force = nothing();
    PIXELFEM_KEEP_LOOP
    for (int index = 0; index < 4; ++index) {
      const Line line = line_at(index);
      const Gradient<V, C, 3> left = flux_at(line, 0), right = flux_at(line, 1);
      PIXELFEM_UNROLL
      for (int entry = 0; entry < 3 * C; ++entry) {
        const int i = entry / C, c = entry % C;
        const V sum = right.along[i][c] + left.along[i][c], change = right.along[i][c] - left.along[i][c];
        PIXELFEM_UNROLL
        for (int rest = 0; rest < 4; ++rest)
          force.of[c][Line::mode(i, rest)] += line.factor[i][rest] * (i == 0 || rest % 2 == 0 ? sum : change);
      }
    }
    return force;
  }

  static PIXELFEM_INLINE Material<V, K> weighted(Material<V, K> m, V weight) {
    PIXELFEM_UNROLL
    for (int k = 0; k < K; ++k) m.coefficient[k] *= weight;
    return m;
  }

  // The gradient's part with one monomial. It has no derivative along that one's own coordinates.
  PIXELFEM_INLINE Gradient<V, C, 3> part_of(const Field& u, int monomial) const {
    Gradient<V, C, 3> g;
    PIXELFEM_UNROLL
    for (int entry = 0; entry < 3 * C; ++entry) {
      const int i = entry / C, c = entry % C;
      g.along[i][c] = monomial >> i & 1 ? constant<V>(-0.0) : scale_[0][i] * u.of[c][monomial | 1 << i];
    }
    return g;
  }

  // The transpose of that, with these weights for the directions.
  template <class N>
  static PIXELFEM_INLINE void add_part(Field& force, int monomial, const Gradient<N, C, 3>& flux,
                                       const V (&weights)[3]) {
    PIXELFEM_UNROLL
    for (int entry = 0; entry < 3 * C; ++entry) {
      const int i = entry / C, c = entry % C;
      if (!(monomial >> i & 1)) force.of[c][monomial | 1 << i] += weights[i] * last_of(flux.along[i][c]);
    }
  }

  template <class Read>
  PIXELFEM_INLINE Field enhanced_force(const Material<V, K>& m, const Read& read) const {
    Field force = nothing();
    EnhancedElement<Law, 3>::fluxes(
        m, read, [&](int monomial, const auto& flux) PIXELFEM_LAMBDA { add_part(force, monomial, flux, weight_[0]); });
    return force;
  }

  PIXELFEM_INLINE Field force_of(const Field& u, const Material<V, K>& m) const {
    if constexpr (Law::enhanced) {
      return enhanced_force(m, [&](int monomial) PIXELFEM_LAMBDA { return part_of(u, monomial); });
    } else if constexpr (Law::isotropic_scalar) {
      Field force = nothing();
      PIXELFEM_UNROLL
      for (int mode = 1; mode < 8; ++mode)
        force.of[0][mode] = Law::flux(Gradient<V, 1, 3>{{{u.of[0][mode]}}}, weighted(m, stiffness_[mode])).along[0][0];
      return force;
    } else if constexpr (Law::linear) {
      // Each monomial of the gradient meets the law on its own.
      Field force = nothing();
      PIXELFEM_UNROLL
      for (int monomial = 0; monomial < 7; ++monomial)
        add_part(force, monomial, Law::flux(part_of(u, monomial), m), weight_[order_of(monomial)]);
      return force;
    } else {
      const Material<V, K> at_point = weighted(m, volume_ / 8);
      return integrate_flux([&](const Line& line, int side)
                                PIXELFEM_LAMBDA { return Law::flux(line.gradient(u, side), at_point); });
    }
  }

  PIXELFEM_INLINE V energy_of(const Field& u, const Material<V, K>& m) const {
    if constexpr (Law::linear) {
      return dot(force_of(u, m), u) / 2;
    } else if constexpr (Law::enhanced) {
      const auto read = [&](int monomial) PIXELFEM_LAMBDA { return part_of(u, monomial); };
      return keep_if(this->inside(), volume_ * EnhancedElement<Law, 3>::energy(m, read));
    } else {
      V sum{};
      PIXELFEM_KEEP_LOOP
      for (int index = 0; index < 4; ++index) {
        const Line line = line_at(index);
        sum += Law::energy(line.gradient(u, 0), m) + Law::energy(line.gradient(u, 1), m);
      }
      return keep_if(this->inside(), sum * (volume_ / 8));
    }
  }
};

// A row of nodes in the front face and the one behind it, as the forces on their modes in x and z: 1, x, z and xz.
// The element rows above and below add to these, so the rest of the way back to the nodes is taken once for both.
template <class V>
struct EdgeForces {
  V of[4];

  // Of the upper (0) or lower (1) row of one element.
  static PIXELFEM_INLINE EdgeForces from(const V (&force)[8], int row) {
    if (row == 0) return {{-force[2], force[1] - force[3], force[4] - force[6], force[5] - force[7]}};
    return {{force[2], force[1] + force[3], force[4] + force[6], force[5] + force[7]}};
  }

  // On the front (0) or back (1) node, on the left (0) or right (1).
  PIXELFEM_INLINE V at(int face, int side) const {
    const V even = face ? of[0] + of[2] : of[0] - of[2], odd = face ? of[1] + of[3] : of[1] - of[3];
    return side ? even + odd : even - odd;
  }
};

}  // namespace pixelfem
