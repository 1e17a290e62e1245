// 2 x 2 Gauss quadrature on one bilinear element, or on one element per SIMD lane.
#pragma once

#include "call.h"
#include "enhanced.h"

namespace pixelfem {

template <class V, int C>
struct Corners {
  V top_left[C], top_right[C], bottom_left[C], bottom_right[C];
};

// The x derivative differs only between the upper and lower Gauss points, the y derivative between left and right.
template <class V, int C>
struct Sides {
  V top[C], bottom[C], left[C], right[C];

  PIXELFEM_INLINE Gradient<V, C, 2> at(int point) const {
    Gradient<V, C, 2> g;
    PIXELFEM_UNROLL
    for (int i = 0; i < C; ++i) {
      g.along[0][i] = point < 2 ? top[i] : bottom[i];
      g.along[1][i] = point % 2 == 0 ? left[i] : right[i];
    }
    return g;
  }
};

// One element's coefficients. Laws are proportional to them, so a quadrature weight is applied once, to these.
template <class Law, class V>
class Coefficients {
 public:
  static constexpr int K = Law::coefficients;

  V coefficient[K];

  PIXELFEM_INLINE explicit Coefficients(const Call& call)
      : coefficient{}, j_min_(constant<V>(call.j_min)), j_max_(constant<V>(call.j_max)) {}

  PIXELFEM_INLINE auto inside() const {
    auto any = coefficient[0] != 0;
    PIXELFEM_UNROLL
    for (int k = 1; k < K; ++k) any = any | (coefficient[k] != 0);
    return any;
  }

 protected:
  V j_min_, j_max_;

  PIXELFEM_INLINE Material<V, K> material() const { return scaled_material(constant<V>(1)); }

  PIXELFEM_INLINE Material<V, K> scaled_material(V weight) const {
    Material<V, K> m{{}, j_min_, j_max_};
    PIXELFEM_UNROLL
    for (int k = 0; k < K; ++k) m.coefficient[k] = coefficient[k] * weight;
    return m;
  }

  // With coefficient k alone, at this weight.
  PIXELFEM_INLINE Material<V, K> unit(int k, V weight) const {
    Material<V, K> m{{}, j_min_, j_max_};
    m.coefficient[k] = weight;
    return m;
  }
};

// A square has shortcuts, since its spacing cancels out of a linear law and its diagonals are orthogonal.
template <class Law, class V, bool Square = true>
class Element : public Coefficients<Law, V> {
 public:
  static constexpr int C = Law::components, K = Law::coefficients;
  using Nodes = Corners<V, C>;
  using Coefficients<Law, V>::inside;

  PIXELFEM_INLINE explicit Element(const Call& call)
      : Coefficients<Law, V>(call),
        spacing_(constant<V>(call.spacing[0])),
        per_spacing_(1 / spacing_),
        height_(constant<V>(call.spacing[1])),
        per_height_(1 / height_) {}

  PIXELFEM_INLINE Nodes residual(const Nodes& u) const {
    if constexpr (Law::enhanced) {
      return enhanced_forces(this->material(), [&](int monomial) PIXELFEM_LAMBDA { return part_of(u, monomial); });
    } else if constexpr (Law::linear && Square) {
      return linear_residual(u);
    } else {
      const Sides<V, C> g = gradients(u);
      const Material<V, K> m = scaled_material(Square ? spacing_ / 4 : point_area());
      Gradient<V, C, 2> flux[4];
      PIXELFEM_UNROLL
      for (int point = 0; point < 4; ++point) flux[point] = Law::flux(g.at(point), m);
      return scatter(per_length(sum_by_side(flux)));
    }
  }

  PIXELFEM_INLINE Nodes tangent(const Nodes& u, const Nodes& v) const {
    if constexpr (Law::linear) {
      return residual(v);
    } else if constexpr (Law::enhanced) {
      return enhanced_forces(this->material(), [&](int monomial) PIXELFEM_LAMBDA {
        return dual_of(part_of(u, monomial), part_of(v, monomial));
      });
    } else {
      const Sides<V, C> g = gradients(u), dg = gradients(v);
      const Material<V, K> m = scaled_material(Square ? spacing_ / 4 : point_area());
      Gradient<V, C, 2> flux[4];
      PIXELFEM_UNROLL
      for (int point = 0; point < 4; ++point) flux[point] = flux_slope<Law>(g.at(point), dg.at(point), m);
      return scatter(per_length(sum_by_side(flux)));
    }
  }

  PIXELFEM_INLINE V energy(const Nodes& u) const { return integrate_energy(u, scaled_material(point_area())); }

  PIXELFEM_INLINE V element_energy(const Nodes& u, int k) const {
    return integrate_energy(u, this->unit(k, point_area()));
  }

  PIXELFEM_INLINE V coefficient_grad(const Nodes& u, const Nodes& v, int k) const {
    V sum{};
    const auto add = [&](const Gradient<V, C, 2>& flux, const Gradient<V, C, 2>& direction) PIXELFEM_LAMBDA {
      PIXELFEM_UNROLL
      for (int i = 0; i < C; ++i)
        sum += flux.along[0][i] * direction.along[0][i] + flux.along[1][i] * direction.along[1][i];
    };
    if constexpr (Law::enhanced) {
      EnhancedElement<Law, 2>::fluxes(
          this->unit(k, 4 * point_area()), [&](int monomial) PIXELFEM_LAMBDA { return part_of(u, monomial); },
          [&](int monomial, const Gradient<V, C, 2>& flux) PIXELFEM_LAMBDA { add(flux, part_of(v, monomial)); });
    } else {
      const Sides<V, C> g = gradients(u), dg = gradients(v);
      const Material<V, K> m = this->unit(k, point_area());
      PIXELFEM_UNROLL
      for (int point = 0; point < 4; ++point) add(Law::flux(g.at(point), m), dg.at(point));
    }
    return keep_if(inside(), sum);
  }

 protected:
  // The weight of the nearer edge at a Gauss point: (1 + 1 / sqrt(3)) / 2.
  static constexpr double kNear = 0.78867513459481288;

  using Coefficients<Law, V>::scaled_material;

  V spacing_, per_spacing_, height_, per_height_;

  PIXELFEM_INLINE V point_area() const {
    return !Square ? spacing_ * height_ / 4 : Law::linear ? constant<V>(0.25) : spacing_ * spacing_ / 4;
  }

  // On a rectangle, turns differences into derivatives, or takes the transpose of that.
  PIXELFEM_INLINE Sides<V, C> per_length(Sides<V, C> g) const {
    PIXELFEM_UNROLL
    for (int i = 0; i < (Square ? 0 : C); ++i)
      g.top[i] *= per_spacing_, g.bottom[i] *= per_spacing_, g.left[i] *= per_height_, g.right[i] *= per_height_;
    return g;
  }

  PIXELFEM_INLINE V integrate_energy(const Nodes& u, const Material<V, K>& m) const {
    if constexpr (Law::enhanced) {
      const auto read = [&](int monomial) PIXELFEM_LAMBDA { return part_of(u, monomial); };
      return keep_if(inside(), 4 * EnhancedElement<Law, 2>::energy(m, read));
    } else {
      const Sides<V, C> g = gradients(u);
      V sum = Law::energy(g.at(0), m);
      PIXELFEM_UNROLL
      for (int point = 1; point < 4; ++point) sum += Law::energy(g.at(point), m);
      return keep_if(inside(), sum);
    }
  }

  // From a sum of two differences along a direction to their mean slope.
  PIXELFEM_INLINE V per_two_steps(int direction) const {
    return Law::linear && Square ? constant<V>(0.5) : (direction ? per_height_ : per_spacing_) / 2;
  }

  // The gradient's part with the monomial 1, x or y. It has no derivative along its own coordinate.
  PIXELFEM_INLINE Gradient<V, C, 2> part_of(const Nodes& u, int monomial) const {
    Gradient<V, C, 2> g;
    PIXELFEM_UNROLL
    for (int i = 0; i < C; ++i) {
      const V rising = u.top_right[i] - u.bottom_left[i], falling = u.top_left[i] - u.bottom_right[i];
      const V hourglass = (u.top_right[i] - u.top_left[i]) - (u.bottom_right[i] - u.bottom_left[i]);
      g.along[0][i] = monomial == 1 ? constant<V>(-0.0) : per_two_steps(0) * (monomial ? hourglass : rising - falling);
      g.along[1][i] = monomial == 2 ? constant<V>(-0.0) : per_two_steps(1) * (monomial ? hourglass : rising + falling);
    }
    return g;
  }

  // The transpose of `part_of`, for the enhanced element's fluxes, or for their slopes.
  template <class Read>
  PIXELFEM_INLINE Nodes enhanced_forces(const Material<V, K>& m, const Read& read) const {
    const V weights[2] = {4 * point_area() * per_two_steps(0), 4 * point_area() * per_two_steps(1)};
    V means[2][C], bends[2][C];
    EnhancedElement<Law, 2>::fluxes(m, read, [&](int monomial, const auto& flux) PIXELFEM_LAMBDA {
      PIXELFEM_UNROLL
      for (int entry = 0; entry < 2 * C; ++entry) {
        const int i = entry / C, c = entry % C;
        if (!(monomial >> i & 1)) (monomial ? bends : means)[i][c] = weights[i] * last_of(flux.along[i][c]);
      }
    });
    const auto keep = inside();
    Nodes force;
    PIXELFEM_UNROLL
    for (int c = 0; c < C; ++c) {
      const V up = keep_if(keep, means[1][c] + means[0][c]), down = keep_if(keep, means[1][c] - means[0][c]);
      const V hourglass = keep_if(keep, bends[0][c] + bends[1][c]);
      force.top_right[c] = hourglass + up, force.bottom_left[c] = hourglass - up;
      force.top_left[c] = down - hourglass, force.bottom_right[c] = -down - hourglass;
    }
    return force;
  }

  PIXELFEM_INLINE Sides<V, C> gradients(const Nodes& u) const {
    Sides<V, C> g;
    PIXELFEM_UNROLL
    for (int i = 0; i < C; ++i) {
      V top = u.top_right[i] - u.top_left[i], bottom = u.bottom_right[i] - u.bottom_left[i];
      V left = u.top_left[i] - u.bottom_left[i], right = u.top_right[i] - u.bottom_right[i];
      if constexpr (!Law::linear && Square) {
        top *= per_spacing_, bottom *= per_spacing_, left *= per_spacing_, right *= per_spacing_;
      }
      const V hourglass = top - bottom, near = constant<V>(kNear);
      g.top[i] = bottom + near * hourglass;
      g.bottom[i] = top - near * hourglass;
      g.right[i] = left + near * hourglass;
      g.left[i] = right - near * hourglass;
    }
    return per_length(g);
  }

  static PIXELFEM_INLINE Sides<V, C> sum_by_side(const Gradient<V, C, 2> (&flux)[4]) {
    Sides<V, C> sums;
    PIXELFEM_UNROLL
    for (int i = 0; i < C; ++i) {
      sums.top[i] = flux[0].along[0][i] + flux[1].along[0][i];
      sums.bottom[i] = flux[2].along[0][i] + flux[3].along[0][i];
      sums.left[i] = flux[0].along[1][i] + flux[2].along[1][i];
      sums.right[i] = flux[1].along[1][i] + flux[3].along[1][i];
    }
    return sums;
  }

  // Turns the differences along an element's two diagonals into the forces that its mean gradient gives along them.
  PIXELFEM_INLINE void diagonal_forces(V (&rising)[C], V (&falling)[C]) const {
    if constexpr (Law::isotropic_scalar) {
      // The diagonals can serve as its axes.
      const Gradient<V, 1, 2> flux =
          Law::flux(Gradient<V, 1, 2>{{{rising[0]}, {falling[0]}}}, scaled_material(constant<V>(0.5)));
      rising[0] = flux.along[0][0], falling[0] = flux.along[1][0];
    } else {
      Gradient<V, C, 2> doubled_mean;
      PIXELFEM_UNROLL
      for (int i = 0; i < C; ++i)
        doubled_mean.along[0][i] = rising[i] - falling[i], doubled_mean.along[1][i] = rising[i] + falling[i];
      const Gradient<V, C, 2> flux = Law::flux(doubled_mean, scaled_material(constant<V>(0.25)));
      PIXELFEM_UNROLL
      for (int i = 0; i < C; ++i)
        rising[i] = flux.along[1][i] + flux.along[0][i], falling[i] = flux.along[1][i] - flux.along[0][i];
    }
  }

  // For a linear law the four points sum exactly to the flux of the mean gradient, plus a term in the hourglass mode of
  // the element. That takes a third fewer operations.
  PIXELFEM_INLINE Nodes linear_residual(const Nodes& u) const {
    V rising[C], falling[C];
    PIXELFEM_UNROLL
    for (int i = 0; i < C; ++i) {
      rising[i] = u.top_right[i] - u.bottom_left[i], falling[i] = u.top_left[i] - u.bottom_right[i];
    }
    diagonal_forces(rising, falling);
    const V stiffness = Law::hourglass_stiffness(scaled_material(constant<V>(1)), constant<V>(1.0 / 12));
    const auto keep = inside();
    Nodes force;
    PIXELFEM_UNROLL
    for (int i = 0; i < C; ++i) {
      const V hourglass = keep_if(keep, (u.top_right[i] - u.top_left[i]) - (u.bottom_right[i] - u.bottom_left[i]));
      const V up = keep_if(keep, rising[i]), down = keep_if(keep, falling[i]);
      force.top_right[i] = stiffness * hourglass + up, force.bottom_left[i] = stiffness * hourglass - up;
      force.top_left[i] = down - stiffness * hourglass, force.bottom_right[i] = -down - stiffness * hourglass;
    }
    return force;
  }

  // The transpose of `gradients`.
  PIXELFEM_INLINE Nodes scatter(const Sides<V, C>& sums) const {
    const auto keep = inside();
    Nodes force;
    PIXELFEM_UNROLL
    for (int i = 0; i < C; ++i) {
      const V hourglass = (sums.top[i] - sums.bottom[i]) + (sums.right[i] - sums.left[i]), near = constant<V>(kNear);
      const V top = sums.bottom[i] + near * hourglass, bottom = sums.top[i] - near * hourglass;
      force.top_left[i] = keep_if(keep, sums.right[i] - top);
      force.top_right[i] = keep_if(keep, sums.left[i] + top);
      force.bottom_left[i] = keep_if(keep, -sums.right[i] - bottom);
      force.bottom_right[i] = keep_if(keep, bottom - sums.left[i]);
    }
    return force;
  }
};

}  // namespace pixelfem
