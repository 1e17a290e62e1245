// One kernel call in plain terms, so that the back ends compile without torch.
#pragma once

#include <cstdint>
#include <type_traits>

#include "laws.h"

namespace pixelfem {

enum class Kernel {
  residual,         // [B, C, nodes]
  tangent,          // [B, C, nodes]: the residual's derivative along v
  energy,           // [B]
  element_energy,   // [B, K, elements]: the energy's derivative by each coefficient
  coefficient_grad  // [B, K, elements]: the derivative of v . residual by each coefficient
};

constexpr bool takes_direction(Kernel kernel) {
  return kernel == Kernel::tangent || kernel == Kernel::coefficient_grad;
}

constexpr bool is_nodal(Kernel kernel) { return kernel == Kernel::residual || kernel == Kernel::tangent; }

// Strides count elements. A field shared by the batch has a batch stride of zero.
struct Field {
  const void* data;
  int64_t batch_stride, channel_stride, slice_stride, row_stride, column_stride;

  template <class T>
  PIXELFEM_INLINE const T* row(int64_t batch, int64_t channel, int64_t index, int64_t slice = 0) const {
    return static_cast<const T*>(data) + batch * batch_stride + channel * channel_stride + slice * slice_stride +
           index * row_stride;
  }
};

constexpr int kMaxCoefficients = 6;

enum class Cells { squares, rectangles, voxels };

struct Call {
  const char* law;
  Cells cells;
  Kernel kernel;
  bool is_double;
  int64_t batch, depth, height, width;  // the last three count nodes, and an image's depth is 1
  Field u, v, coefficients[kMaxCoefficients];
  double spacing[3];  // along x, y and z
  double j_min, j_max;
  void* out;             // contiguous
  double* partial_sums;  // for the energy: batch x Backend::partial_sums
  void* stream;
};

struct Backend {
  void (*run)(const Call&);
  int64_t (*partial_sums)(const Call&);
};

PIXELFEM_INLINE constexpr int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }

template <template <class, class, Kernel> class Runner, class Law, class T>
void dispatch_kernel(const Call& call) {
  switch (call.kernel) {
    case Kernel::residual:
      return Runner<Law, T, Kernel::residual>::run(call);
    case Kernel::tangent:
      if constexpr (Law::linear) {
        Call of_direction = call;
        of_direction.u = call.v;
        return Runner<Law, T, Kernel::residual>::run(of_direction);
      } else {
        return Runner<Law, T, Kernel::tangent>::run(call);
      }
    case Kernel::energy:
      return Runner<Law, T, Kernel::energy>::run(call);
    case Kernel::element_energy:
      if constexpr (Law::linear_in_coefficients) Runner<Law, T, Kernel::element_energy>::run(call);
      return;
    case Kernel::coefficient_grad:
      if constexpr (Law::linear_in_coefficients) Runner<Law, T, Kernel::coefficient_grad>::run(call);
      return;
  }
}

// Calls Runner<Law, T, kernel>::run for the call's law and kernel.
template <int D, class T, template <class, class, Kernel> class Runner>
void dispatch(const Call& call) {
  Laws<D>::find(call.law, [&](auto law) {
    using Law = decltype(law);
    static_assert(Law::coefficients <= kMaxCoefficients);
    dispatch_kernel<Runner, Law, T>(call);
  });
}

}  // namespace pixelfem
