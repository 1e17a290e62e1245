// The neo-Hookean residual and tangent of elements in which no Gauss point is masked.
//
// Over a bilinear element both the gradient and J are affine. So the shear terms sum in closed form, and the pressure
// enters only through its sum and its two first moments. That takes a third fewer operations than point by point.
// They come in two stages, because the processor overlaps the steps of two short loops better than those of a long one.
#pragma once

#include "../element.h"
#include "simd.h"

namespace pixelfem::PIXELFEM_ISA {

template <class Law, class V, bool WithDirection>
class StagedElement : public Element<Law, V> {
  using Base = Element<Law, V>;
  using N = std::conditional_t<WithDirection, Dual<V>, V>;

 public:
  using Base::Base;
  using Nodes = Corners<V, 2>;
  using Mask = typename NumberTraits<V>::Bits;

  struct Stage {
    // The x derivative is the mean plus the hourglass mode at the upper points, and the y derivative at the right ones.
    Gradient<N, 2, 2> mean;
    N hourglass[2];
    N pressure[4];
    V mu;
    Mask inside;
  };

  // Returns the lanes that `finish` cannot serve.
  PIXELFEM_INLINE Mask start(const Nodes& u, const Nodes& v, Stage& stage) const {
    const V half = this->per_spacing_ / 2, offset = this->per_spacing_ * constant<V>(Base::kNear - 0.5);
    Gradient<N, 2, 2> g;
    N hourglass[2];
    PIXELFEM_UNROLL
    for (int i = 0; i < 2; ++i) {
      const N top_left = number(u.top_left[i], v.top_left[i]), top_right = number(u.top_right[i], v.top_right[i]);
      const N bottom_left = number(u.bottom_left[i], v.bottom_left[i]);
      const N bottom_right = number(u.bottom_right[i], v.bottom_right[i]);
      const N rising = top_right - bottom_left, falling = top_left - bottom_right;
      stage.mean.along[0][i] = g.along[0][i] = half * (rising - falling);
      stage.mean.along[1][i] = g.along[1][i] = half * (rising + falling);
      stage.hourglass[i] = hourglass[i] = offset * ((top_right - top_left) - (bottom_right - bottom_left));
    }
    const N fxx = g.along[0][0] + constant<V>(1), fyy = g.along[1][1] + constant<V>(1);
    const N d = (g.along[0][0] * fyy + g.along[1][1]) - g.along[1][0] * g.along[0][1];
    const N upwards = hourglass[0] * fyy - hourglass[1] * g.along[1][0],
            rightwards = hourglass[1] * fxx - hourglass[0] * g.along[0][1];
    const Material<V, 2> m = this->scaled_material(this->spacing_ / 8);
    stage.pressure[0] = Law::pressure((d + upwards) - rightwards, m);
    stage.pressure[1] = Law::pressure((d + upwards) + rightwards, m);
    stage.pressure[2] = Law::pressure((d - upwards) - rightwards, m);
    stage.pressure[3] = Law::pressure((d - upwards) + rightwards, m);
    stage.mu = 4 * m.coefficient[1];
    const Mask inside = stage.inside = this->inside();
    if constexpr (Law::masks) {
      const V spread = magnitude(value_of(upwards)) + magnitude(value_of(rightwards)), j = value_of(d) + 1;
      return inside & ~((j - spread >= m.j_min) & (j + spread <= m.j_max));
    } else {
      return Mask{};
    }
  }

  static PIXELFEM_INLINE Nodes finish(const Stage& stage) {
    const auto& [g, hourglass, p, mu, inside] = stage;
    const N rising = p[1] - p[2], falling = p[0] - p[3], sum = (p[1] + p[2]) + (p[0] + p[3]);
    const N upwards = rising + falling, rightwards = rising - falling;
    const N fxx = g.along[0][0] + constant<V>(1), fyy = g.along[1][1] + constant<V>(1);
    const N stretch = mu * (g.along[0][0] - g.along[1][1]), shear = mu * (g.along[1][0] + g.along[0][1]);
    const Gradient<N, 2, 2> flux{
        {{stretch + sum * fyy + rightwards * hourglass[1], shear - sum * g.along[1][0] - rightwards * hourglass[0]},
         {shear - sum * g.along[0][1] - upwards * hourglass[1], sum * fxx - stretch + upwards * hourglass[0]}}};
    const N hourglass_force[2] = {(mu + mu) * hourglass[0] + upwards * fyy - rightwards * g.along[0][1],
                                  (mu + mu) * hourglass[1] + rightwards * fxx - upwards * g.along[1][0]};
    const V weight = constant<V>(2 * Base::kNear - 1);
    Nodes force;
    PIXELFEM_UNROLL
    for (int i = 0; i < 2; ++i) {
      const V up = wanted(flux.along[1][i] + flux.along[0][i], inside),
              down = wanted(flux.along[1][i] - flux.along[0][i], inside);
      const V both = wanted(hourglass_force[i], inside);
      force.top_right[i] = weight * both + up, force.bottom_left[i] = weight * both - up;
      force.top_left[i] = down - weight * both, force.bottom_right[i] = -down - weight * both;
    }
    return force;
  }

 private:
  static PIXELFEM_INLINE N number(V value, [[maybe_unused]] V slope) {
    if constexpr (WithDirection) return {value, slope};
    else return value;
  }

  static PIXELFEM_INLINE V wanted(N x, Mask inside) {
    if constexpr (WithDirection) return bit_cast<V>(bit_cast<Mask>(x.slope) & inside);
    else return bit_cast<V>(bit_cast<Mask>(x) & inside);
  }
};

template <class Law, bool Square>
constexpr bool kStaged = Square && !Law::enhanced && std::is_base_of_v<NeoHookeanForm<2>, Law>;

template <class Law, class V, bool Square, bool WithDirection>
using FastestElement =
    std::conditional_t<kStaged<Law, Square>, StagedElement<Law, V, WithDirection>, Element<Law, V, Square>>;

}  // namespace pixelfem::PIXELFEM_ISA
