// The ops of the aggregation multigrid. They are private, and trust a hierarchy to be what the set-up returned.
#include <torch/csrc/stable/accelerator.h>

#include <algorithm>
#include <vector>

#include "cpu/aggregation/set_up.h"
#include "cpu/instruction_set.h"
#include "solver_tensors.h"

#ifdef PIXELFEM_CUDA
#include "cuda/kernels.h"
#endif

namespace pixelfem {
namespace {

using namespace aggregation;

const Header& header_of(const Tensor& first) {
  return *reinterpret_cast<const Header*>(dense<uint8_t>(first, {sizeof(Header)}, ScalarType::Byte, "hierarchy"));
}

template <class T, int D, int C>
struct WorkspaceSize {
  static int64_t run(const Header& header) {
    Workspace memory(nullptr);
    const Vectors<T, C> vectors(header, memory);
    return static_cast<int64_t>(memory.bytes());
  }
};

int64_t workspace_bytes(Tensor header) { return dispatch<WorkspaceSize>(header_of(header), header_of(header)); }

void iterate(std::vector<Tensor> hierarchy, std::vector<Tensor> fields, Tensor x, Tensor r, Tensor progress,
             Tensor workspace, int64_t iterations) {
  require(!hierarchy.empty(), "hierarchy");
  const Header& header = header_of(hierarchy[0]);
  require(static_cast<int>(hierarchy.size()) == array_of(header.levels, 0), "hierarchy");
  const auto writable = [&](const Tensor& tensor, int64_t count, ScalarType type, const char* what) {
    require(tensor.numel() == count && tensor.scalar_type() == type && tensor.is_contiguous() && is_beside(tensor, x),
            what);
    return tensor.mutable_data_ptr();
  };
  std::vector<const void*> arrays;
  for (const Tensor& array : hierarchy) {
    require(arrays.size() <= of_grid::steps ? array.is_cpu() : !array.numel() || is_beside(array, x), "hierarchy");
    arrays.push_back(array.const_data_ptr());
  }
  const int64_t unknowns = header.components * header.nodes();
  Work work{&header,
            arrays.data(),
            tangent_call(header.law, fields, x, {header.spacing, static_cast<size_t>(header.ndim)}),
            static_cast<double*>(writable(x, unknowns, ScalarType::Double, "solution")),
            static_cast<double*>(writable(r, unknowns, ScalarType::Double, "residual")),
            static_cast<Progress*>(writable(progress, sizeof(Progress) / sizeof(double), ScalarType::Double, "state")),
            writable(workspace, workspace_bytes(hierarchy[0]), ScalarType::Byte, "workspace"),
            iterations};
  require(work.exact.batch == 1 && work.exact.width == header.width && work.exact.height == header.height, "solution");
  require(!header.finite_volumes || fields[1].is_contiguous(), "conductivity");
  if (x.is_cpu()) prefer_huge_pages(work.workspace, workspace.numel());
#ifdef PIXELFEM_CUDA
  if (x.is_cuda()) {
    const torch::stable::accelerator::DeviceGuard guard(x.get_device_index());
    work.exact.stream = torch::stable::accelerator::getCurrentStream(x.get_device_index()).nativeHandle();
    return cuda::aggregate(work);
  }
#endif
  instruction_set().aggregate(work);
}

constexpr char kIterate[] =
    "_aggregation_iterate(Tensor[] hierarchy, Tensor[] fields, Tensor(a!) x, Tensor(b!) r, Tensor(c!) progress, "
    "Tensor(d!) workspace, int iterations) -> ()";

// Host emulation of CUDA includes this file, and registers the iteration under a name of its own.
#ifndef PIXELFEM_EMULATION
std::vector<Tensor> set_up_hierarchy(Tensor unknown, Tensor robin_ends, Tensor robin_diagonal, Tensor robin_coupling,
                                     std::vector<Tensor> fields, std::string law, std::vector<double> spacing,
                                     std::vector<int64_t> periodic_directions, bool needs_double, bool finite_volumes) {
  require(!fields.empty() && fields[0].is_cpu() && robin_ends.dim() == 3, "list of fields");
  System system{};
  system.elements = tangent_call(law.c_str(), fields, fields[0], spacing);
  require(system.elements.batch == 1, "batch");
  system.components = static_cast<int>(fields[0].size(1)), system.needs_double = needs_double;
  system.finite_volumes = finite_volumes;
  require(!finite_volumes || law == Diffusion<2>::name, "law");
  for (const int64_t direction : periodic_directions) {
    require(direction >= 0 && direction < static_cast<int64_t>(spacing.size()), "direction");
    system.wraps[direction] = true;
  }
  system.unknown = dense<bool>(unknown, fields[0].sizes(), ScalarType::Bool, "mask");
  const int64_t terms = system.robin_terms = robin_ends.size(2);
  system.robin_ends = dense<int64_t>(robin_ends, {1, 2, terms}, ScalarType::Long, "Robin term");
  system.robin_diagonal = dense<double>(robin_diagonal, {1, terms}, ScalarType::Double, "Robin term");
  system.robin_coupling = dense<double>(robin_coupling, {1, terms}, ScalarType::Double, "Robin term");
  const auto is_unknown = [&](int64_t end) { return end >= 0 && end < unknown.numel(); };
  require(std::all_of(system.robin_ends, system.robin_ends + 2 * terms, is_unknown), "Robin term");

  std::vector<Tensor> arrays(array_of(kMaxLevels, 0), new_output(unknown, {0}, ScalarType::Byte));
  set_up(system, [&](int number, size_t bytes) {
    arrays[number] = new_output(unknown, {static_cast<int64_t>(bytes)}, ScalarType::Byte);
    return arrays[number].mutable_data_ptr();
  });
  arrays.erase(arrays.begin() + array_of(header_of(arrays[0]).levels, 0), arrays.end());
  return arrays;
}

// Between insulated sides.
void finite_volume_outflow(Tensor u, Tensor conductivity, std::vector<double> spacing, Tensor out) {
  Call call = tangent_call(Diffusion<2>::name, {u, conductivity}, u, spacing);
  require(call.batch == 1 && conductivity.is_contiguous(), "conductivity");
  dense<double>(u, u.sizes(), ScalarType::Double, "field"), dense<double>(out, u.sizes(), ScalarType::Double, "result");
  call.v = call.u, call.out = out.mutable_data_ptr();
  instruction_set().outflow(call);
}
#endif

}  // namespace

#ifndef PIXELFEM_EMULATION
STABLE_TORCH_LIBRARY_FRAGMENT(pixelfem, library) {
  library.def(
      "_aggregation_set_up(Tensor unknown, Tensor robin_ends, Tensor robin_diagonal, Tensor robin_coupling, "
      "Tensor[] fields, str law, float[] spacing, int[] periodic_directions, bool needs_double, "
      "bool finite_volumes) -> Tensor[]");
  library.def("_finite_volume_outflow(Tensor u, Tensor conductivity, float[] spacing, Tensor(a!) out) -> ()");
  library.def("_aggregation_workspace(Tensor header) -> int");
  library.def(kIterate);
}

STABLE_TORCH_LIBRARY_IMPL(pixelfem, CPU, library) {
  library.impl("_aggregation_set_up", TORCH_BOX(&set_up_hierarchy));
  library.impl("_finite_volume_outflow", TORCH_BOX(&finite_volume_outflow));
  library.impl("_aggregation_workspace", TORCH_BOX(&workspace_bytes));
  library.impl("_aggregation_iterate", TORCH_BOX(&iterate));
}

#ifdef PIXELFEM_CUDA
STABLE_TORCH_LIBRARY_IMPL(pixelfem, CUDA, library) { library.impl("_aggregation_iterate", TORCH_BOX(&iterate)); }
#endif
#endif

}  // namespace pixelfem
