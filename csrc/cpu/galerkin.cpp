#include "galerkin.h"

#include <algorithm>
#include <cstdlib>
#include <vector>

#include "runtime.h"

namespace pixelfem {
namespace {

// Of coarse nodes in a band, whose 5 x 5 forces then stay in cache.
constexpr int64_t kBandNodes = 160;

void add_product(float* __restrict sum, const float* __restrict a, const float* __restrict b, int64_t count) {
  for (int64_t k = 0; k < count; ++k) sum[k] += a[k] * b[k];
}

class Band {
 public:
  Band(const GalerkinCall& call, int64_t most_rows)
      : call_(call),
        forces_(25 * call.components * call.components * most_rows * call.coarse_columns),
        taken_(most_rows * call.coarse_columns) {}

  void run(int64_t problem, int64_t begin, int64_t end) {
    problem_ = problem, begin_ = begin, end_ = end, count_ = (end - begin) * call_.coarse_columns;
    std::fill(forces_.begin(), forces_.end(), 0.0f);
    for (int64_t i = 0; i < call_.components; ++i) {
      for (int64_t j = 0; j < call_.components; ++j) spread(i, j);
    }
    for (int64_t i = 0; i < call_.components; ++i) {
      for (int64_t j = 0; j < call_.components; ++j) collect(i, j);
    }
  }

 private:
  const GalerkinCall& call_;
  std::vector<float> forces_, taken_;
  int64_t problem_ = 0, begin_ = 0, end_ = 0, count_ = 0;

  int64_t plane(int64_t i, int64_t j, int tap) const {
    return ((problem_ * call_.components + i) * call_.components + j) * 9 + tap;
  }
  int64_t coarse_at(int64_t i, int64_t j, int tap, int64_t row) const {
    return (plane(i, j, tap) * call_.coarse_rows + row) * call_.coarse_columns;
  }
  // Of component `o` of each coarse node's basis function, on component `j` of the fine nodes around it.
  float* force(int64_t o, int64_t j, int down, int right) {
    return forces_.data() + (((o * call_.components + j) * 5 + down + 2) * 5 + right + 2) * count_;
  }

  // One plane of the stencil, at this step from each coarse node.
  void take(int64_t from, int down, int right) {
    const int64_t first = right < 0, last = std::min(call_.coarse_columns, (call_.columns - right + 1) / 2);
    std::fill_n(taken_.begin(), count_, 0.0f);
    for (int64_t row = begin_; row < end_; ++row) {
      if (2 * row + down < 0 || 2 * row + down >= call_.rows) continue;
      const float* __restrict const fine = call_.stencil + (from * call_.rows + 2 * row + down) * call_.columns;
      float* __restrict const to = taken_.data() + (row - begin_) * call_.coarse_columns;
      for (int64_t column = first; column < last; ++column) to[column] = fine[2 * column + right];
    }
  }

  void spread(int64_t i, int64_t j) {
    for (int node = 0; node < 9; ++node) {
      for (int tap = 0; tap < 9; ++tap) {
        take(plane(i, j, tap), node / 3 - 1, node % 3 - 1);
        for (int64_t o = 0; o < call_.components; ++o) {
          add_product(force(o, j, node / 3 + tap / 3 - 2, node % 3 + tap % 3 - 2),
                      call_.pool + coarse_at(o, i, node, begin_), taken_.data(), count_);
        }
      }
    }
  }

  // Weighs those forces with the neighbours' basis functions.
  void collect(int64_t o, int64_t other) {
    const int64_t columns = call_.coarse_columns;
    for (int tap = 0; tap < 9; ++tap) {
      const int down = tap / 3 - 1, right = tap % 3 - 1;
      float* const sums = call_.coarse + coarse_at(o, other, tap, begin_);
      std::fill_n(sums, count_, 0.0f);
      // The band is one run of nodes. Those at the end of a row take from the next row, and are cleared below.
      const int64_t shift = down * columns + right, first = std::max(begin_ * columns, -shift);
      const int64_t count = std::min(end_ * columns, call_.coarse_rows * columns - shift) - first;
      for (int node = 0; node < 9 && count > 0; ++node) {
        const int fine_down = 2 * down + node / 3 - 1, fine_right = 2 * right + node % 3 - 1;
        if (std::abs(fine_down) > 2 || std::abs(fine_right) > 2) continue;
        for (int64_t j = 0; j < call_.components; ++j) {
          add_product(sums + first - begin_ * columns, force(o, j, fine_down, fine_right) + first - begin_ * columns,
                      call_.pool + coarse_at(other, j, node, 0) + first + shift, count);
        }
      }
      for (int64_t row = 0; right != 0 && row < end_ - begin_; ++row) {
        sums[row * columns + (right > 0 ? columns - 1 : 0)] = 0;
      }
    }
  }
};

}  // namespace

void galerkin(const GalerkinCall& call) {
  const int64_t rows = std::clamp<int64_t>(kBandNodes / call.coarse_columns, 1, call.coarse_rows);
  const int64_t bands = (call.coarse_rows + rows - 1) / rows;
  parallel_for(call.batch * bands, 2, [&](int64_t begin, int64_t end) {
    Band band(call, rows);
    for (int64_t task = begin; task < end; ++task) {
      band.run(task / bands, task % bands * rows, std::min(call.coarse_rows, (task % bands + 1) * rows));
    }
  });
}

}  // namespace pixelfem
