// The enhanced element, for pixels and voxels alike.
//
// The gradient on an element is a sum of monomials. The law acts on the constant one alone, so there is one constraint
// on the volume per element. Each other monomial bends the element, which is free to shear and to swell along that
// monomial's own directions, as a plate is across its thickness. For a linear law on a box, that is what condensing
// Wilson's incompatible modes gives. At large strains the bending is Green's, so a rotation leaves it alone.
#pragma once

#include "laws.h"

namespace pixelfem {

template <class Law, int D>
struct EnhancedElement {
  // The mean of a monomial's square. Bit i of its number says whether it has direction i.
  static PIXELFEM_INLINE constexpr double moment(int monomial) {
    return monomial == 0 ? 1 : monomial & (monomial - 1) ? 1.0 / 9 : 1.0 / 3;
  }

  // `read(monomial)` gives that part of the gradient, and add(monomial, flux) takes what is conjugate to it.
  template <class V, class Read, class Add>
  static PIXELFEM_INLINE void fluxes(const Material<V, 3>& m, const Read& read, const Add& add) {
    auto total = Law::flux(read(0), m);
    const auto keep = unmasked(read(0), m);
    const auto mean = kept(keep, read(0));
    PIXELFEM_UNROLL
    for (int monomial = 1; monomial < (1 << D) - 1; ++monomial) {
      const auto g = kept(keep, read(monomial)), stress = stress_of(monomial, strain_of(monomial, mean, g), m);
      auto flux = stress;
      PIXELFEM_UNROLL
      for (int entry = 0; entry < (Law::linear ? 0 : D * D * D); ++entry) {
        const int i = entry / D / D, j = entry / D % D, c = entry % D;
        if (!lies_across(monomial, i, j)) continue;
        flux.along[i][c] = flux.along[i][c] + stress.along[i][j] * mean.along[j][c];
        total.along[i][c] = total.along[i][c] + stress.along[i][j] * g.along[j][c];
      }
      add(monomial, flux);
    }
    add(0, total);
  }

  // Per volume.
  template <class V, class Read>
  static PIXELFEM_INLINE V energy(const Material<V, 3>& m, const Read& read) {
    const auto keep = unmasked(read(0), m);
    const Gradient<V, D, D> mean = kept(keep, read(0));
    V twice = constant<V>(-0.0);
    PIXELFEM_UNROLL
    for (int monomial = 1; monomial < (1 << D) - 1; ++monomial) {
      const Gradient<V, D, D> strain = strain_of(monomial, mean, kept(keep, read(monomial)));
      const Gradient<V, D, D> stress = stress_of(monomial, strain, m);
      PIXELFEM_UNROLL
      for (int entry = 0; entry < D * D; ++entry) {
        if (lies_across(monomial, entry / D, entry % D))
          twice += stress.along[entry / D][entry % D] * strain.along[entry / D][entry % D];
      }
    }
    return Law::energy(read(0), m) + twice / 2;
  }

 private:
  static PIXELFEM_INLINE constexpr bool lies_across(int monomial, int i, int j) {
    return !(monomial >> i & 1) && !(monomial >> j & 1);
  }

  // An element whose centre is masked does not bend either.
  template <class N, class V>
  static PIXELFEM_INLINE auto unmasked([[maybe_unused]] const Gradient<N, D, D>& mean,
                                       [[maybe_unused]] const Material<V, 3>& m) {
    if constexpr (Law::masks) return Law::Plain::unmasked(value_of(Law::Plain::dilation(mean)), Law::plain(m));
    else return true;
  }

  template <class Mask, class N>
  static PIXELFEM_INLINE Gradient<N, D, D> kept([[maybe_unused]] Mask keep, Gradient<N, D, D> g) {
    if constexpr (Law::masks) {
      PIXELFEM_UNROLL
      for (int i = 0; i < D * D; ++i) g.along[i / D][i % D] = keep_if(keep, g.along[i / D][i % D]);
    }
    return g;
  }

  // The part of F^T g that lies across the monomial, not yet symmetric.
  template <class N>
  static PIXELFEM_INLINE Gradient<N, D, D> strain_of(int monomial, const Gradient<N, D, D>& mean,
                                                     const Gradient<N, D, D>& g) {
    Gradient<N, D, D> strain = g;
    PIXELFEM_UNROLL
    for (int entry = 0; entry < (Law::linear ? 0 : D * D * D); ++entry) {
      const int i = entry / D / D, j = entry / D % D, c = entry % D;
      if (lies_across(monomial, i, j)) strain.along[i][j] = strain.along[i][j] + mean.along[j][c] * g.along[i][c];
    }
    return strain;
  }

  // Times the monomial's moment. Adding minus zero changes nothing, so the compiler drops it.
  template <class N, class V>
  static PIXELFEM_INLINE Gradient<N, D, D> stress_of(int monomial, const Gradient<N, D, D>& strain,
                                                     const Material<V, 3>& m) {
    const V mu = m.coefficient[1] * constant<V>(moment(monomial));
    const V lam = m.coefficient[2] * constant<V>(moment(monomial));
    const N nothing = -N{};
    N trace = nothing;
    PIXELFEM_UNROLL
    for (int i = 0; i < D; ++i) trace = lies_across(monomial, i, i) ? trace + strain.along[i][i] : trace;
    Gradient<N, D, D> stress;
    PIXELFEM_UNROLL
    for (int entry = 0; entry < D * D; ++entry) {
      const int i = entry / D, j = entry % D;
      stress.along[i][j] = !lies_across(monomial, i, j) ? nothing
                           : i == j                     ? (mu + mu) * strain.along[i][i] + lam * trace
                                                        : mu * (strain.along[i][j] + strain.along[j][i]);
    }
    return stress;
  }
};

}  // namespace pixelfem
