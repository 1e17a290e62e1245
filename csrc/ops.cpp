// Schemas and argument checks of the element ops: five kernels for every law and kind of cell.
#include <torch/csrc/stable/accelerator.h>

#include <algorithm>
#include <cmath>
#include <vector>

#include "cpu/instruction_set.h"
#include "tensors.h"

#ifdef PIXELFEM_CUDA
#include "cuda/kernels.h"
#endif

namespace pixelfem {
namespace {

using torch::stable::detail::from;
using torch::stable::detail::to;

constexpr int dimension_of(Cells cells) { return cells == Cells::voxels ? 3 : 2; }

void check_field(const Tensor& u, const char* law, int components, int ndim) {
  if (u.dim() != 2 + ndim || u.size(1) != components) {
    fail(std::string(law) + " needs u of shape [B, " + std::to_string(components) + (ndim == 3 ? ", D" : "") +
         ", H, W], got " + shape_text(u) + (u.dim() == 5 && ndim == 2 ? "; the op for volumes ends in _3d" : ""));
  }
  for (int axis = 2; axis < u.dim(); ++axis) {
    if (u.size(axis) < 2)
      fail(std::string("the grid needs at least 2 x 2") + (ndim == 3 ? " x 2" : "") + " nodes, got u of shape " +
           shape_text(u));
  }
  if (u.scalar_type() != ScalarType::Float && u.scalar_type() != ScalarType::Double) {
    fail("u has dtype " + dtype_text(u) + "; use float32 or float64, or call the op under torch.autocast");
  }
}

void check_direction(const Tensor& v, const Tensor& u) {
  if (!v.sizes().equals(u.sizes())) fail("v must have the shape of u, " + shape_text(u) + ", got " + shape_text(v));
  require_like(v, "v", u);
}

void check_coefficient(const Tensor& field, const char* name, const Tensor& u) {
  bool fits = field.dim() == u.dim() - 1 && (field.size(0) == u.size(0) || field.size(0) == 1);
  for (int axis = 1; fits && axis < field.dim(); ++axis) fits = field.size(axis) == u.size(axis + 1) - 1;
  if (!fits) {
    std::vector<int64_t> elements;
    for (int axis = 2; axis < u.dim(); ++axis) elements.push_back(u.size(axis) - 1);
    fail(std::string(name) + " needs one value per element, shape [" + std::to_string(u.size(0)) + " or 1, " +
         list_text(elements) + "] for u of shape " + shape_text(u) + ", got " + shape_text(field));
  }
  require_like(field, name, u);
}

void read_spacing(const std::vector<double>& steps, Call& call) {
  const size_t ndim = dimension_of(call.cells);
  if (steps.size() != ndim) {
    fail(std::string("spacing must be ") + (ndim == 3 ? "[hx, hy, hz]" : "[hx, hy]") + ", got " +
         std::to_string(steps.size()) + " numbers");
  }
  std::copy(steps.begin(), steps.end(), call.spacing);
}

void check_parameters(const Call& call, bool continues_below_j_min) {
  for (const double step : call.spacing) {
    if (!(step > 0) || !std::isfinite(step))
      fail("spacing must be a positive, finite number, got " + std::to_string(step));
  }
  if (!(call.j_min <= call.j_max)) fail("j_min must not exceed j_max, and neither may be NaN");
  if (continues_below_j_min && !(call.j_min > 0 && call.j_min <= 1))
    fail("the extended law needs j_min above 0 and at most 1");
}

Tensor output_for(const Call& call, const Tensor& u, int64_t coefficients) {
  if (is_nodal(call.kernel)) return new_output(u, u.sizes());
  if (call.kernel == Kernel::energy) return new_output(u, {call.batch});
  std::vector<int64_t> sizes{call.batch, coefficients};
  for (int axis = 2; axis < u.dim(); ++axis) sizes.push_back(u.size(axis) - 1);
  return new_output(u, sizes);
}

Tensor run_on(const Backend& backend, Call call, const Tensor& u, int64_t coefficients) {
  Tensor out = output_for(call, u, coefficients);
  if (call.batch == 0) return out;
  call.out = out.mutable_data_ptr();
  std::optional<Tensor> sums;
  if (call.kernel == Kernel::energy) {
    sums = new_output(u, {call.batch, backend.partial_sums(call)}, ScalarType::Double);
    call.partial_sums = static_cast<double*>(sums->mutable_data_ptr());
  }
  backend.run(call);
  return out;
}

Tensor run(Call call, const Tensor& u, int64_t coefficients) {
#ifdef PIXELFEM_CUDA
  if (u.is_cuda()) {
    const torch::stable::accelerator::DeviceGuard guard(u.get_device_index());
    call.stream = torch::stable::accelerator::getCurrentStream(u.get_device_index()).nativeHandle();
    return run_on(cuda::kernels, call, u, coefficients);
  }
#endif
  return run_on(*instruction_set().kernels, call, u, coefficients);
}

template <class Law, Cells cells, Kernel kernel>
void boxed(StableIValue* stack, uint64_t, uint64_t) {
  constexpr int fields = takes_direction(kernel) ? 2 : 1, tensor_count = fields + Law::coefficients;
  constexpr int ndim = dimension_of(cells);
  // Take ownership of every argument before a check can throw.
  std::optional<Tensor> tensors[tensor_count];
  for (int i = 0; i < tensor_count; ++i) tensors[i] = to<Tensor>(stack[i]);
  const StableIValue* next = stack + tensor_count;
  Call call{Law::name,         cells,   kernel,  false,  0, 1, 0, 0, {}, {}, {}, {1, 1, 1}, -kInfinity<double>,
            kInfinity<double>, nullptr, nullptr, nullptr};
  if constexpr (cells != Cells::squares) read_spacing(to<std::vector<double>>(*next++), call);
  else if constexpr (!Law::linear) call.spacing[0] = call.spacing[1] = to<double>(*next++);
  if constexpr (Law::limits > 0) call.j_min = to<double>(next[0]);
  if constexpr (Law::limits > 1) call.j_max = to<double>(next[1]);

  const Tensor& u = *tensors[0];
  check_field(u, Law::name, Law::components, ndim);
  call.is_double = u.scalar_type() == ScalarType::Double;
  call.batch = u.size(0), call.height = u.size(ndim), call.width = u.size(ndim + 1);
  if constexpr (ndim == 3) call.depth = u.size(2);
  call.u = field_of(u, ndim);
  if constexpr (takes_direction(kernel)) {
    check_direction(*tensors[1], u);
    call.v = field_of(*tensors[1], ndim);
  }
  for (int k = 0; k < Law::coefficients; ++k) {
    check_coefficient(*tensors[fields + k], Law::coefficient_names[k], u);
    call.coefficients[k] = field_of(*tensors[fields + k], ndim);
  }
  check_parameters(call, Law::limits > 0 && !Law::masks);
  stack[0] = from(run(call, u, Law::coefficients));
}

template <Cells cells, class Visitor>
void for_each_op_on(const std::string& suffix, Visitor visit) {
  Laws<dimension_of(cells)>::for_each([&](auto law) {
    using Law = decltype(law);
    std::string material;
    for (int k = 0; k < Law::coefficients; ++k) material += std::string(", Tensor ") + Law::coefficient_names[k];
    // On squares the spacing cancels out of a linear law.
    material += cells != Cells::squares ? ", float[] spacing" : Law::linear ? "" : ", float spacing";
    material += Law::limits_schema;
    const std::string name = Law::name, of_u = "Tensor u" + material, of_u_and_v = "Tensor u, Tensor v" + material;
    visit(name + "_residual" + suffix, of_u, boxed<Law, cells, Kernel::residual>);
    visit(name + "_tangent" + suffix, of_u_and_v, boxed<Law, cells, Kernel::tangent>);
    visit(name + "_energy" + suffix, of_u, boxed<Law, cells, Kernel::energy>);
    if (!Law::linear_in_coefficients) return;
    visit(name + "_element_energy" + suffix, of_u, boxed<Law, cells, Kernel::element_energy>);
    visit(name + "_coefficient_grad" + suffix, of_u_and_v, boxed<Law, cells, Kernel::coefficient_grad>);
  });
}

// Calls visit(name, arguments, function) for every op.
template <class Visitor>
void for_each_op(Visitor visit) {
  for_each_op_on<Cells::squares>("", visit);
  for_each_op_on<Cells::rectangles>("_2d", visit);
  for_each_op_on<Cells::voxels>("_3d", visit);
}

template <class Library>
void implement(Library& library) {
  for_each_op(
      [&](const std::string& name, const std::string&, auto function) { library.impl(name.c_str(), function); });
}

template <class Library>
void define(Library& library) {
  for_each_op([&](const std::string& name, const std::string& arguments, auto) {
    library.def((name + "(" + arguments + ") -> Tensor").c_str());
  });
}

}  // namespace

// Host emulation of CUDA includes this file, and registers the ops under a name of its own.
#ifndef PIXELFEM_EMULATION
STABLE_TORCH_LIBRARY_FRAGMENT(pixelfem, library) { define(library); }

STABLE_TORCH_LIBRARY_IMPL(pixelfem, CPU, library) { implement(library); }

#ifdef PIXELFEM_CUDA
STABLE_TORCH_LIBRARY_IMPL(pixelfem, CUDA, library) { implement(library); }
#endif
#endif

}  // namespace pixelfem
