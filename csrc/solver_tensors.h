// What the ops behind pixelfem.solve share. They are private, so their checks guard memory rather than explain.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "tensors.h"

namespace pixelfem {

using Sizes = torch::headeronly::IntHeaderOnlyArrayRef;

inline void require(bool condition, const char* what) {
  if (!condition) fail(std::string("the solver was passed an invalid ") + what);
}

template <class T>
const T* dense(const Tensor& tensor, Sizes sizes, ScalarType type, const char* what) {
  require(tensor.is_cpu() && tensor.scalar_type() == type && tensor.sizes().equals(sizes) && tensor.is_contiguous(),
          what);
  return static_cast<const T*>(tensor.const_data_ptr());
}

// The tangent of a law in float64, for nodal fields that are `like` this one. `fields` are the state and the
// coefficients. Without a law's name there is one field, which the caller checks.
inline Call tangent_call(const char* law, const std::vector<Tensor>& fields, const Tensor& like,
                         std::span<const double> spacing) {
  const int ndim = static_cast<int>(spacing.size());
  require((ndim == 2 || ndim == 3) && like.dim() == ndim + 2 && like.scalar_type() == ScalarType::Double, "field");
  require(!fields.empty(), "list of fields");
  std::vector<int64_t> elements{like.size(0)};
  for (int axis = 2; axis < like.dim(); ++axis)
    elements.push_back(like.size(axis) - 1), require(elements.back() > 0, "grid");
  Call call{};
  call.law = law, call.kernel = Kernel::tangent, call.is_double = true;
  call.cells = ndim == 3 ? Cells::voxels : spacing[0] == spacing[1] ? Cells::squares : Cells::rectangles;
  call.batch = like.size(0), call.depth = ndim == 3 ? like.size(2) : 1;
  call.height = like.size(ndim), call.width = like.size(ndim + 1);
  call.spacing[2] = 1, call.j_min = -kInfinity<double>, call.j_max = kInfinity<double>;
  std::ranges::copy(spacing, call.spacing);
  if (!*law) return call;

  bool known = false;
  const auto check = [&](auto found) {
    using Law = decltype(found);
    known = Law::solvable && like.size(1) == Law::components && fields.size() == 1 + Law::coefficients;
  };
  ndim == 3 ? Laws<3>::find(law, check) : Laws<2>::find(law, check);
  require(known, "law");
  require(fields[0].sizes().equals(like.sizes()), "state");
  require_like(fields[0], "the state", like);
  call.u = field_of(fields[0], ndim);
  for (size_t k = 1; k < fields.size(); ++k) {
    elements[0] = fields[k].dim() > 0 && fields[k].size(0) == 1 ? 1 : call.batch;
    require(fields[k].sizes().equals(elements), "coefficient");
    require_like(fields[k], "a coefficient", like);
    call.coefficients[k - 1] = field_of(fields[k], ndim);
  }
  return call;
}

}  // namespace pixelfem
