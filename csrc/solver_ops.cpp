// The private ops of the geometric multigrid, and those that survey an image before a solve.
#include <cstdlib>
#include <cstring>
#include <tuple>
#include <vector>

#include "cpu/contacts.h"
#include "cpu/instruction_set.h"
#include "cpu/multigrid/systems.h"
#include "cpu/parts.h"
#include "solver_tensors.h"

namespace pixelfem {
namespace {

void check_robin_terms(const LinearSystems& systems) {
  const int64_t height = systems.elements.height, width = systems.elements.width, plane = height * width;
  for (int64_t i = 0; i < systems.elements.batch * systems.robin_terms; ++i) {
    const int64_t* ends = systems.robin_ends + i + i / systems.robin_terms * systems.robin_terms;
    const int64_t a = ends[0], b = ends[systems.robin_terms];
    require(a >= 0 && b >= 0 && a / plane == b / plane && a / plane < systems.components &&
                std::abs(a / width - b / width) <= 1 && std::abs(a % width - b % width) <= 1,
            "Robin term");
  }
}

std::tuple<Tensor, Tensor, Tensor> multigrid(Tensor rhs, Tensor unknown, Tensor tolerance, Tensor robin_ends,
                                             Tensor robin_diagonal, Tensor robin_coupling, std::vector<Tensor> fields,
                                             std::string law, double hx, double hy, bool periodic_rows,
                                             bool periodic_columns, int64_t max_iterations) {
  require(rhs.dim() == 4 && (rhs.size(1) == 1 || rhs.size(1) == 2), "rhs");
  require(robin_ends.dim() == 3, "Robin term");
  LinearSystems systems{};
  const double spacing[] = {hx, hy};
  Call& call = systems.elements = tangent_call(law.c_str(), fields, rhs, spacing);
  systems.components = static_cast<int>(rhs.size(1));
  systems.periodic_rows = periodic_rows, systems.periodic_columns = periodic_columns;
  systems.rhs = dense<double>(rhs, rhs.sizes(), ScalarType::Double, "rhs");
  systems.unknown = dense<bool>(unknown, rhs.sizes(), ScalarType::Bool, "mask");
  systems.tolerance = dense<double>(tolerance, {call.batch}, ScalarType::Double, "tolerance");
  systems.robin_terms = robin_ends.size(2);
  systems.robin_ends = dense<int64_t>(robin_ends, {call.batch, 2, systems.robin_terms}, ScalarType::Long, "Robin term");
  systems.robin_diagonal =
      dense<double>(robin_diagonal, {call.batch, systems.robin_terms}, ScalarType::Double, "Robin term");
  systems.robin_coupling =
      dense<double>(robin_coupling, {call.batch, systems.robin_terms}, ScalarType::Double, "Robin term");
  systems.max_iterations = max_iterations;
  if (has_given_matrices(call)) {
    const int64_t entries = 16 * systems.components * systems.components;
    dense<double>(fields[0], {call.batch, entries, call.height - 1, call.width - 1}, ScalarType::Double, "matrix");
    call.u = field_of(fields[0], 2);
  }
  check_robin_terms(systems);

  Tensor x = new_output(rhs, rhs.sizes()), iterations = new_output(rhs, {call.batch}, ScalarType::Long);
  Tensor reached = new_output(rhs, {call.batch}, ScalarType::Bool);
  systems.x = static_cast<double*>(x.mutable_data_ptr());
  systems.iterations = static_cast<int64_t*>(iterations.mutable_data_ptr());
  systems.reached = static_cast<bool*>(reached.mutable_data_ptr());
  instruction_set().solve(systems);
  return {x, iterations, reached};
}

Tensor count_parts_of_batch(Tensor inside, bool corners) {
  require(inside.dim() == 3, "mask");
  const bool* images = dense<bool>(inside, inside.sizes(), ScalarType::Bool, "mask");
  const int64_t rows = inside.size(1), columns = inside.size(2);
  Tensor counts = new_output(inside, {inside.size(0)}, ScalarType::Long);
  int64_t* out = static_cast<int64_t*>(counts.mutable_data_ptr());
  parallel_for(inside.size(0), 16, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) out[i] = count_parts(images + i * rows * columns, rows, columns, corners);
  });
  return counts;
}

// For each image, the pairs of neighbouring pixels whose moduli differ by `ratio` or more; and of those, the pairs
// without a pore that differ by more than `extreme`.
Tensor count_interfaces(Tensor modulus, double ratio, double extreme) {
  require(modulus.dim() == 3, "modulus");
  const double* images = dense<double>(modulus, modulus.sizes(), ScalarType::Double, "modulus");
  const int64_t rows = modulus.size(1), columns = modulus.size(2);
  Tensor counts = new_output(modulus, {modulus.size(0), 2}, ScalarType::Long);
  int64_t* out = static_cast<int64_t*>(counts.mutable_data_ptr());
  parallel_for(modulus.size(0), 16, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      int64_t all = 0, extremes = 0;
      const auto compare = [&](const double* first, const double* second, int64_t count) {
        constexpr int64_t kRun = 16;  // most runs are uniform
        for (int64_t start = 0; start < count; start += kRun) {
          const int64_t stop = std::min(start + kRun, count);
          if (stop == start + kRun && !std::memcmp(first + start, second + start, kRun * sizeof(double))) continue;
          for (int64_t j = start; j < stop; ++j) {
            const double least = std::min(first[j], second[j]), most = std::max(first[j], second[j]);
            all += (most > 0) & (most >= ratio * least), extremes += (least > 0) & (most > extreme * least);
          }
        }
      };
      for (int64_t row = 0; row < rows; ++row) {
        const double* const line = images + (i * rows + row) * columns;
        compare(line, line + 1, columns - 1);
        if (row > 0) compare(line - columns, line, columns);
      }
      out[2 * i] = all, out[2 * i + 1] = extremes;
    }
  });
  return counts;
}

int64_t count_contacts_of(Tensor modulus, bool periodic, double contrast) {
  const int ndim = static_cast<int>(modulus.dim());
  require((ndim == 2 || ndim == 3) && modulus.numel() > 0, "modulus");
  const std::array<int64_t, 3> sizes{ndim == 3 ? modulus.size(0) : 1, modulus.size(ndim - 2), modulus.size(ndim - 1)};
  return count_corner_contacts(dense<double>(modulus, modulus.sizes(), ScalarType::Double, "modulus"), sizes, ndim,
                               periodic, contrast);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(pixelfem, library) {
  library.def(
      "_multigrid(Tensor rhs, Tensor unknown, Tensor tolerance, Tensor robin_ends, Tensor robin_diagonal, "
      "Tensor robin_coupling, Tensor[] fields, str law, float hx, float hy, bool periodic_rows, bool periodic_columns, "
      "int max_iterations) -> (Tensor, Tensor, Tensor)");
  library.def("_count_interfaces(Tensor modulus, float ratio, float extreme) -> Tensor");
  library.def("_count_corner_contacts(Tensor modulus, bool periodic, float contrast) -> int");
  library.def("_count_parts(Tensor inside, bool corners) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(pixelfem, CPU, library) {
  library.impl("_multigrid", TORCH_BOX(&multigrid));
  library.impl("_count_interfaces", TORCH_BOX(&count_interfaces));
  library.impl("_count_corner_contacts", TORCH_BOX(&count_contacts_of));
  library.impl("_count_parts", TORCH_BOX(&count_parts_of_batch));
}

}  // namespace pixelfem
