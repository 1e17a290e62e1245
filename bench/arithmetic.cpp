// The arithmetic of each kernel on one vector of elements, to be counted in the assembly, and the processor's peak.
#include "cpu/staged_element.h"

// Every instruction must stand in the assembly as often as it runs.
#undef PIXELFEM_KEEP_LOOP
#define PIXELFEM_KEEP_LOOP PIXELFEM_UNROLL
#include "voxel.h"

using namespace pixelfem;
using V = PIXELFEM_ISA::Vector<float>;

template <class Law, Kernel kernel>
using ElementOf = PIXELFEM_ISA::FastestElement<Law, V, true, takes_direction(kernel)>;

template <class Law, Kernel kernel>
PIXELFEM_INLINE auto forces(const ElementOf<Law, kernel>& element, const Corners<V, Law::components>* in, V* out) {
  if constexpr (PIXELFEM_ISA::kStaged<Law, true>) {
    typename ElementOf<Law, kernel>::Stage stage;
    out[2 * Law::components] = bit_cast<V>(element.start(in[0], in[1], stage));
    return element.finish(stage);
  } else {
    return kernel == Kernel::residual ? element.residual(in[0]) : element.tangent(in[0], in[1]);
  }
}

template <class Law, Kernel kernel>
PIXELFEM_INLINE void evaluate(const ElementOf<Law, kernel>& element, const Corners<V, Law::components>* in, V* out) {
  if constexpr (kernel == Kernel::energy) {
    *out += element.energy(in[0]);
  } else if constexpr (is_nodal(kernel)) {
    const auto force = forces<Law, kernel>(element, in, out);
    for (int c = 0; c < Law::components; ++c) {
      out[2 * c] += force.top_left[c] + force.top_right[c];
      out[2 * c + 1] = force.bottom_left[c] + force.bottom_right[c];
    }
  } else {
    PIXELFEM_UNROLL
    for (int k = 0; k < Law::coefficients; ++k)
      out[k] = takes_direction(kernel) ? element.coefficient_grad(in[0], in[1], k) : element.element_energy(in[0], k);
  }
}

template <class Law, Kernel kernel>
PIXELFEM_INLINE void evaluate(const Voxel<Law, V>& voxel, const Corners<V, Law::components>* in, V* out) {
  const auto u = [&] { return voxel.gather(in[0], in[1]); };
  const auto v = [&] { return voxel.gather(in[2], in[3]); };
  if constexpr (kernel == Kernel::energy) {
    *out += voxel.energy(u());
  } else if constexpr (is_nodal(kernel)) {
    const auto force = kernel == Kernel::residual ? voxel.residual(u()) : voxel.tangent(u, v);
    for (int c = 0; c < Law::components; ++c, out += 6) {
      EdgeForces<V> upper = EdgeForces<V>::from(force.of[c], 0);
      for (int i = 0; i < 4; ++i) upper.of[i] += out[i], out[i] = EdgeForces<V>::from(force.of[c], 1).of[i];
      out[4] += upper.at(0, 0) + upper.at(0, 1), out[5] = upper.at(1, 0) + upper.at(1, 1);
    }
  } else {
    PIXELFEM_UNROLL
    for (int k = 0; k < Law::coefficients; ++k)
      out[k] = takes_direction(kernel) ? voxel.coefficient_grad(u(), v, k) : voxel.element_energy(u(), k);
  }
}

#define KERNEL(name, Law, kernel)                                                                   \
  extern "C" void name##_##kernel(const ElementOf<Law<2>, Kernel::kernel>& element,                 \
                                  const Corners<V, Law<2>::components>* in, V* __restrict out) {    \
    evaluate<Law<2>, Kernel::kernel>(element, in, out);                                             \
  }                                                                                                 \
  extern "C" __attribute__((flatten)) void name##_3d_##kernel(                                      \
      const Voxel<Law<3>, V>& voxel, const Corners<V, Law<3>::components>* in, V* __restrict out) { \
    evaluate<Law<3>, Kernel::kernel>(voxel, in, out);                                               \
  }
#define LAW(name, Law)              \
  KERNEL(name, Law, residual)       \
  KERNEL(name, Law, tangent)        \
  KERNEL(name, Law, energy)         \
  KERNEL(name, Law, element_energy) \
  KERNEL(name, Law, coefficient_grad)

LAW(diffusion, Diffusion)
LAW(elasticity, Elasticity)
LAW(neo_hookean, NeoHookean)
LAW(extended_neo_hookean, ExtendedNeoHookean)
LAW(anisotropic_diffusion, AnisotropicDiffusion)
LAW(enhanced_elasticity, EnhancedElasticity)
LAW(enhanced_neo_hookean, EnhancedNeoHookean)
LAW(enhanced_extended_neo_hookean, EnhancedExtendedNeoHookean)

// Independent multiply-adds. Returns how many lanes it has computed.
extern "C" double multiply_add(int rounds, float factor) {
  constexpr int kChains = 12;
  V sums[kChains];
  for (int chain = 0; chain < kChains; ++chain) sums[chain] = constant<V>(chain);
  for (int round = 0; round < rounds; ++round) {
    PIXELFEM_UNROLL
    for (V& sum : sums) sum = sum * factor + factor;
  }
  V total{};
  for (const V& sum : sums) total += sum;
  return PIXELFEM_ISA::sum_lanes(total) > 0 ? 1.0 * rounds * kChains * PIXELFEM_ISA::kLanes<float> : 0;
}
