// The ops behind the multilevel network's filters. They are private, so their checks guard memory rather than explain.
#include <vector>

#include "cpu/filters.h"
#include "cpu/galerkin.h"
#include "cpu/gates.h"
#include "cpu/instruction_set.h"
#include "cpu/runtime.h"
#include "tensors.h"

namespace pixelfem {
namespace {

void require(bool condition) {
  if (!condition) fail("a filter was passed tensors that do not fit each other");
}

// All but the batch dimension, which may be broadcast.
bool is_dense(const Tensor& tensor) {
  int64_t expected = 1;
  for (int64_t dim = tensor.dim() - 1; dim > 0; expected *= tensor.size(dim--)) {
    if (tensor.size(dim) < 1 || (tensor.size(dim) > 1 && tensor.stride(dim) != expected)) return false;
  }
  return true;
}

void run(FilterResult result, const Tensor& weights, const Tensor& x, const Tensor& y, int64_t stride) {
  const ScalarType type = x.scalar_type();
  require((type == ScalarType::Float || type == ScalarType::Double) && (stride == 1 || stride == 2));
  for (const Tensor* tensor : {&weights, &x, &y}) {
    require(tensor->is_cpu() && tensor->scalar_type() == type && is_dense(*tensor));
  }
  require(weights.sizes().equals({x.size(0), y.size(2), x.size(2), 9, y.size(3), y.size(4)}) &&
          y.size(0) == x.size(0) && y.size(1) == x.size(1));
  const auto data = [](const Tensor& tensor) { return const_cast<void*>(tensor.const_data_ptr()); };
  instruction_set().filter({result, type == ScalarType::Double, x.size(0), x.size(1), y.size(2), x.size(2), stride,
                            y.size(3), y.size(4), x.size(3), x.size(4), data(weights), data(x), data(y),
                            weights.stride(0), x.stride(0), y.stride(0)});
}

Tensor gather(Tensor weights, Tensor x, int64_t stride) {
  require(weights.dim() == 6 && x.dim() == 5);
  Tensor y = new_output(x, {x.size(0), x.size(1), weights.size(1), weights.size(4), weights.size(5)});
  run(FilterResult::kY, weights, x, y, stride);
  return y;
}

Tensor scatter(Tensor weights, Tensor y, int64_t stride, int64_t rows, int64_t columns) {
  require(weights.dim() == 6 && y.dim() == 5);
  Tensor x = new_output(y, {y.size(0), y.size(1), weights.size(2), rows, columns});
  run(FilterResult::kX, weights, x, y, stride);
  return x;
}

Tensor correlate(Tensor y, Tensor x, int64_t stride) {
  require(y.dim() == 5 && x.dim() == 5);
  Tensor weights = new_output(y, {y.size(0), y.size(2), x.size(2), 9, y.size(3), y.size(4)});
  run(FilterResult::kWeights, weights, x, y, stride);
  return weights;
}

const float* floats(const Tensor& tensor, int64_t count) {
  require(tensor.is_cpu() && tensor.scalar_type() == ScalarType::Float && tensor.is_contiguous() &&
          tensor.numel() == count);
  return static_cast<const float*>(tensor.const_data_ptr());
}

Tensor seen_through(Tensor pool, Tensor stencil) {
  require(pool.dim() == 6 && stencil.dim() == 6);
  const int64_t batch = pool.size(0), components = pool.size(1), planes = 9 * components * components;
  const int64_t rows = stencil.size(4), columns = stencil.size(5), coarse_rows = pool.size(4),
                coarse_columns = pool.size(5);
  require(planes > 0 && rows > 0 && columns > 0 && coarse_rows > 0 && coarse_columns > 0);
  Tensor coarse = new_output(pool, pool.sizes());
  galerkin({batch, components, rows, columns, coarse_rows, coarse_columns,
            floats(stencil, batch * planes * rows * columns),
            floats(pool, batch * planes * coarse_rows * coarse_columns),
            static_cast<float*>(coarse.mutable_data_ptr())});
  return coarse;
}

// One level of the corrector, for a whole batch. The last has no pool.
struct Level {
  int64_t rows, columns;
  const float *local, *weight, *pool;
};

// `corrector.correct` for one problem, whose filters then stay in cache from their first use to their second.
void correct_one(const Level* level, int64_t problem, int64_t components, const float* residual, float* correction,
                 float* scratch) {
  const int64_t size = components * level->rows * level->columns;
  const auto apply = [&](FilterResult result, const float* weights, const Level* to, const float* x, const float* y) {
    const int64_t count = 9 * components * components * to->rows * to->columns;
    instruction_set().filter({result, false, 1, 1, components, components, to == level ? 1 : 2, to->rows, to->columns,
                              level->rows, level->columns, const_cast<float*>(weights + problem * count),
                              const_cast<float*>(x), const_cast<float*>(y), 0, 0, 0});
  };
  apply(FilterResult::kX, level->local, level, scratch, residual);
  for (int64_t i = 0; i < size; ++i) scratch[i] *= level->weight[problem * size + i];
  apply(FilterResult::kY, level->local, level, scratch, correction);
  if (!level->pool) return;
  const int64_t coarse_size = components * level[1].rows * level[1].columns;
  float *const coarse_residual = scratch + size, *const coarse_correction = coarse_residual + coarse_size;
  apply(FilterResult::kY, level->pool, level + 1, residual, coarse_residual);
  correct_one(level + 1, problem, components, coarse_residual, coarse_correction, coarse_correction + coarse_size);
  apply(FilterResult::kX, level->pool, level + 1, scratch, coarse_correction);
  for (int64_t i = 0; i < size; ++i) correction[i] += scratch[i];
}

// `filters` holds each level's local filters, weight and pool.
Tensor correct(std::vector<Tensor> filters, Tensor residual) {
  require(residual.dim() == 4 && filters.size() % 3 == 2);
  const int64_t batch = residual.size(0), components = residual.size(1);
  std::vector<Level> levels;
  int64_t scratch_size = 0;
  for (size_t index = 0; index < filters.size(); index += 3) {
    require(filters[index].dim() == 6);
    const int64_t rows = filters[index].size(4), columns = filters[index].size(5), size = components * rows * columns;
    require(size > 0 && (index > 0 || (rows == residual.size(2) && columns == residual.size(3))));
    if (index > 0) levels.back().pool = floats(filters[index - 1], batch * 9 * components * size);
    levels.push_back({rows, columns, floats(filters[index], batch * 9 * components * size),
                      floats(filters[index + 1], batch * size), nullptr});
    scratch_size += 3 * size;
  }
  const int64_t size = components * residual.size(2) * residual.size(3);
  const float* const from = floats(residual, batch * size);
  Tensor correction = new_output(residual, residual.sizes());
  float* const to = static_cast<float*>(correction.mutable_data_ptr());
  parallel_for(batch, 1, [&](int64_t begin, int64_t end) {
    const Memory scratch(sizeof(float) * scratch_size);
    for (int64_t problem = begin; problem < end; ++problem) {
      correct_one(levels.data(), problem, components, from + problem * size, to + problem * size, scratch.as<float>());
    }
  });
  return correction;
}

// `layers` holds the weights and the bias of each of the three.
std::vector<Tensor> gates(Tensor stencil, std::vector<Tensor> layers, int64_t coarse_rows, int64_t coarse_columns) {
  require(stencil.dim() == 6 && layers.size() == 6);
  const int64_t batch = stencil.size(0), components = stencil.size(1), rows = stencil.size(4),
                columns = stencil.size(5);
  const int64_t planes = 9 * components * components, features = layers[1].numel();
  require(features >= 4 && planes > 0 && rows > 0 && columns > 0 && 2 * coarse_rows >= rows &&
          2 * coarse_columns >= columns);
  const auto layer = [&](int index, int64_t inputs, int64_t outputs) {
    return DenseLayer{floats(layers[2 * index], inputs * outputs), floats(layers[2 * index + 1], outputs), inputs,
                      outputs};
  };
  std::vector<Tensor> outputs{new_output(stencil, stencil.sizes())};
  for (int i = 0; i < 3; ++i) outputs.push_back(new_output(stencil, {batch, components, rows, columns}));
  outputs.push_back(new_output(stencil, {batch, planes, coarse_rows, coarse_columns}));
  const auto out = [&](int index) { return static_cast<float*>(outputs[index].mutable_data_ptr()); };
  instruction_set().gates({batch, components, rows, columns, coarse_rows, coarse_columns,
                           floats(stencil, batch * planes * rows * columns), layer(0, 9 * planes, features),
                           layer(1, features, features), layer(2, features, 5 * planes + 4 * components), out(0),
                           out(1), out(2), out(3), out(4)});
  return outputs;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(pixelfem, library) {
  library.def("_filter_gather(Tensor weights, Tensor x, int stride) -> Tensor");
  library.def("_filter_scatter(Tensor weights, Tensor y, int stride, int rows, int columns) -> Tensor");
  library.def("_filter_correlate(Tensor y, Tensor x, int stride) -> Tensor");
  library.def("_filter_galerkin(Tensor pool, Tensor stencil) -> Tensor");
  library.def("_filter_correct(Tensor[] filters, Tensor residual) -> Tensor");
  library.def("_filter_gates(Tensor stencil, Tensor[] layers, int coarse_rows, int coarse_columns) -> Tensor[]");
}

STABLE_TORCH_LIBRARY_IMPL(pixelfem, CPU, library) {
  library.impl("_filter_gather", TORCH_BOX(&gather));
  library.impl("_filter_scatter", TORCH_BOX(&scatter));
  library.impl("_filter_correlate", TORCH_BOX(&correlate));
  library.impl("_filter_galerkin", TORCH_BOX(&seen_through));
  library.impl("_filter_correct", TORCH_BOX(&correct));
  library.impl("_filter_gates", TORCH_BOX(&gates));
}

}  // namespace pixelfem
