// Arithmetic that reads the same for a scalar, a SIMD vector and a dual number, on host and device.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#ifdef __CUDACC__
#define PIXELFEM_INLINE __host__ __device__ __forceinline__
#define PIXELFEM_LAMBDA
#elif defined(__SANITIZE_ADDRESS__)  // inlined and unrolled, the checked kernels take five times as long to compile
#define PIXELFEM_INLINE inline
#define PIXELFEM_LAMBDA
#else
#define PIXELFEM_LAMBDA __attribute__((always_inline))
#define PIXELFEM_INLINE inline __attribute__((always_inline))
#endif

#if defined(__CUDA_ARCH__)
#define PIXELFEM_UNROLL _Pragma("unroll")
#define PIXELFEM_KEEP_LOOP _Pragma("unroll 1")
#elif defined(__CUDACC__) || defined(__SANITIZE_ADDRESS__)
#define PIXELFEM_UNROLL
#define PIXELFEM_KEEP_LOOP
#else
#define PIXELFEM_UNROLL _Pragma("GCC unroll 32")
#define PIXELFEM_KEEP_LOOP _Pragma("GCC unroll 1")
#endif

namespace pixelfem {

template <class V, class = void>
struct NumberTraits {
  using Scalar = V;
  using Bits = std::conditional_t<sizeof(V) == 4, int32_t, int64_t>;
};

template <class V>
struct NumberTraits<V, std::void_t<decltype(std::declval<V>()[0])>> {
  using Scalar = std::decay_t<decltype(std::declval<V>()[0])>;
  using Bits = decltype(std::declval<V>() < std::declval<V>());
};

template <class V>
using Scalar = typename NumberTraits<V>::Scalar;

template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();

template <class V>
PIXELFEM_INLINE V constant(double value) {
  return static_cast<Scalar<V>>(value) - V{};
}

template <class To, class From>
PIXELFEM_INLINE To bit_cast(const From& from) {
  To to;
  memcpy(&to, &from, sizeof(To));
  return to;
}

// A value and its derivative along one direction. Running a law's flux on these gives its tangent.
template <class V>
struct Dual {
  V value, slope;

  PIXELFEM_INLINE friend Dual operator+(Dual a, Dual b) { return {a.value + b.value, a.slope + b.slope}; }
  PIXELFEM_INLINE friend Dual operator-(Dual a, Dual b) { return {a.value - b.value, a.slope - b.slope}; }
  PIXELFEM_INLINE friend Dual operator-(Dual a) { return {-a.value, -a.slope}; }
  PIXELFEM_INLINE friend Dual operator+(Dual a, V b) { return {a.value + b, a.slope}; }
  PIXELFEM_INLINE friend Dual operator*(V a, Dual b) { return {a * b.value, a * b.slope}; }
  PIXELFEM_INLINE friend Dual operator*(Dual a, Dual b) {
    return {a.value * b.value, a.value * b.slope + a.slope * b.value};
  }
};

template <class V>
PIXELFEM_INLINE V value_of(V x) {
  return x;
}

template <class V>
PIXELFEM_INLINE V value_of(Dual<V> x) {
  return x.value;
}

// A plain number itself, and a dual one's slope.
template <class V>
PIXELFEM_INLINE V last_of(V x) {
  return x;
}

template <class V>
PIXELFEM_INLINE V last_of(Dual<V> x) {
  return x.slope;
}

template <class V>
PIXELFEM_INLINE V reciprocal(V x) {
  return 1 / x;
}

template <class V>
PIXELFEM_INLINE Dual<V> reciprocal(Dual<V> x) {
  const V inverse = 1 / x.value;
  return {inverse, -(inverse * inverse) * x.slope};
}

// The compiler makes one instruction of the loop, unless it has to set errno.
template <class V>
PIXELFEM_INLINE V square_root(V x) {
  if constexpr (std::is_floating_point_v<V>) {
    return std::sqrt(x);
  } else {
    V root{};
    PIXELFEM_UNROLL
    for (unsigned lane = 0; lane < sizeof(V) / sizeof(x[0]); ++lane) root[lane] = std::sqrt(x[lane]);
    return root;
  }
}

template <class V>
PIXELFEM_INLINE Dual<V> square_root(Dual<V> x) {
  const V root = square_root(x.value);
  return {root, x.slope / (root + root)};
}

// Selects rather than multiplies, so that a NaN on the dropped side goes with it.
template <class Mask, class V>
PIXELFEM_INLINE V keep_if(Mask keep, V x) {
  return keep ? x : V{};
}

template <class Mask, class V>
PIXELFEM_INLINE Dual<V> keep_if(Mask keep, Dual<V> x) {
  return {keep_if(keep, x.value), keep_if(keep, x.slope)};
}

template <class V>
PIXELFEM_INLINE V at_least(V x, V floor) {
  return x < floor ? floor : x;
}

template <class V>
PIXELFEM_INLINE Dual<V> at_least(Dual<V> x, V floor) {
  return {at_least(x.value, floor), x.value < floor ? V{} : x.slope};
}

// d - ln(1 + d), without the cancellation near d = 0; infinite for d <= -1. libm has no vector form of it.
template <class V>
PIXELFEM_INLINE V log_gap(V d) {
  using T = Scalar<V>;
  using Bits = typename NumberTraits<V>::Bits;
  constexpr int fraction_bits = sizeof(T) == 4 ? 23 : 52;
  constexpr int terms = sizeof(T) == 4 ? 5 : 11;

  // 1 + d = 2^exponent (1 + f), with 1 + f between sqrt(1/2) and sqrt(2).
  const V whole = d + 1;
  const Bits bits = bit_cast<Bits>(whole > 0 ? whole : constant<V>(1));
  const Bits offset = bits - bit_cast<Bits>(constant<V>(0.70710678118654752));
  const Bits power = offset >> fraction_bits;
  const V rounder = constant<V>(1.5 * (int64_t{1} << fraction_bits));
  const V exponent = bit_cast<V>(Bits(bit_cast<Bits>(rounder) + power)) - rounder;
  const Bits fraction_mask = Bits{} + ((Scalar<Bits>{1} << fraction_bits) - 1);
  const V f = exponent == 0 ? d : bit_cast<V>(Bits(bits - (offset & ~fraction_mask))) - 1;

  // ln(1 + f) = 2 atanh(s), and f - 2 s = f s.
  const V s = f / (f + 2), s2 = s * s;
  V series = constant<V>(2.0 / (2 * terms + 1));
  PIXELFEM_UNROLL
  for (int n = terms - 1; n > 0; --n) series = series * s2 + constant<V>(2.0 / (2 * n + 1));
  const V gap = (d - f - exponent * constant<V>(0.69314718055994531)) + s * (f - s2 * series);
  return whole <= 0 ? constant<V>(kInfinity<double>) : gap;
}

}  // namespace pixelfem
