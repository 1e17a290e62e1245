// From torch's tensors to the plain structs that the kernels take, with errors that name the argument.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <stdexcept>
#include <string>

#include "call.h"
#include "cpu/runtime.h"

namespace pixelfem {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

[[noreturn]] inline void fail(const std::string& message) { throw std::runtime_error("pixelfem: " + message); }

inline std::string list_text(torch::headeronly::IntHeaderOnlyArrayRef sizes) {
  std::string text;
  for (const int64_t size : sizes) text += (text.empty() ? "" : ", ") + std::to_string(size);
  return text;
}

inline std::string shape_text(const Tensor& tensor) { return std::string("[") + list_text(tensor.sizes()) + "]"; }

inline std::string dtype_text(const Tensor& tensor) {
  const ScalarType type = tensor.scalar_type();
  if (type == ScalarType::Float) return "float32";
  if (type == ScalarType::Double) return "float64";
  return torch::headeronly::toString(type);
}

inline bool is_beside(const Tensor& a, const Tensor& b) {
  return a.is_cpu() == b.is_cpu() && (a.is_cpu() || a.get_device_index() == b.get_device_index());
}

inline void require_like(const Tensor& tensor, const char* name, const Tensor& u) {
  if (tensor.scalar_type() != u.scalar_type()) {
    fail(std::string(name) + " has dtype " + dtype_text(tensor) + " but u has " + dtype_text(u) +
         "; convert it with .to(u)");
  }
  if (!is_beside(tensor, u)) {
    fail(std::string(name) + " is not on the same device as u; move it with .to(u)");
  }
}

// A nodal field, or an element field as a single channel.
inline Field field_of(const Tensor& tensor, int ndim) {
  const auto strides = tensor.strides();
  const int last = static_cast<int>(strides.size()) - 1;
  return {tensor.const_data_ptr(),
          tensor.size(0) == 1 ? 0 : strides[0],
          last > ndim ? strides[1] : 0,
          ndim == 3 ? strides[last - 2] : 0,
          strides[last - 1],
          strides[last]};
}

inline Tensor new_output(const Tensor& like, torch::headeronly::IntHeaderOnlyArrayRef sizes,
                         std::optional<ScalarType> dtype = std::nullopt) {
  Tensor out = torch::stable::new_empty(like, sizes, dtype);
  if (out.is_cpu()) prefer_huge_pages(out.mutable_data_ptr(), out.numel() * out.element_size());
  return out;
}

}  // namespace pixelfem
