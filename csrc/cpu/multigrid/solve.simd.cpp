// Conjugate gradients in float64, with one multigrid cycle in float32 as the preconditioner.
//
// A thread takes a problem from start to finish, so that a small one stays in its cache. With fewer problems than
// threads, they share out each problem's rows instead.
#include <atomic>
#include <memory>

#include "../instruction_set.h"
#include "assembly.h"
#include "cycle.h"

namespace pixelfem::PIXELFEM_ISA {
namespace {

template <int C>
class Solver {
 public:
  Solver(const LinearSystems& systems, const Shape& shape, bool may_use_threads)
      : systems_(systems),
        shape_(shape),
        assembly_(systems, shape, may_use_threads),
        multigrid_(shape, assembly_.is_linear(), may_use_threads),
        passes_(shape, 0, may_use_threads),
        r_(shape, C),
        p_(shape, C),
        q_(shape, C),
        row_sums_(shape.rows * sizeof(Doubles)) {}

  // Returns whether it reached the tolerance.
  bool run(int64_t batch) {
    const double tolerance = systems_.tolerance[batch];
    int64_t iterations = 0;
    double norm = start(batch);
    if (norm > tolerance) {
      prepare(batch);
      double previous = 0;
      advance(batch, 0, 1 / norm, true);
      while (norm > tolerance && iterations < systems_.max_iterations) {
        check_interruption();
        const double rz = precondition();
        const double curvature = next_direction(iterations ? rz / previous : 0);
        ++iterations;
        if (!(rz > 0 && curvature > 0)) {
          // Not positive. The first direction is still a way downhill, which is all that Newton's method needs.
          if (iterations == 1 && rz > 0 && curvature < 0) advance(batch, -rz / curvature, 0);
          break;
        }
        // The cycle sees the residual at a norm near one. Conjugate gradients do not mind the changing factor.
        norm = advance(batch, rz / curvature, 1 / norm);
        previous = rz;
      }
    }
    systems_.iterations[batch] = iterations;
    return systems_.reached[batch] = norm <= tolerance;
  }

 private:
  const LinearSystems& systems_;
  Shape shape_;
  Assembly<C> assembly_;
  Multigrid<C> multigrid_;
  Passes<double> passes_;
  Planes<double> r_, p_, q_;
  Memory row_sums_;
  int64_t prepared_ = -1;  // the problem whose matrix the hierarchy holds

  // Load cases on one body share their matrix, and with it the set-up.
  void prepare(int64_t batch) {
    if (prepared_ >= 0 && assembly_.is_same(prepared_, batch)) return;
    assembly_.run(batch, multigrid_.matrix(), q_);
    multigrid_.prepare(1 / largest_diagonal());
    prepared_ = batch;
  }

  Doubles& row_sum(int64_t row) const { return row_sums_.as<Doubles>()[row]; }

  // In a fixed order, whichever threads formed the rows' sums.
  double total() const {
    Doubles sum{};
    for (int64_t row = 0; row < shape_.rows; ++row) sum += row_sum(row);
    return sum_lanes(sum);
  }

  int64_t offset(int64_t batch, int c, int64_t row) const {
    return ((batch * C + c) * systems_.elements.height + row) * systems_.elements.width;
  }

  double start(int64_t batch) const {
    const int64_t width = systems_.elements.width;
    passes_.over(shape_.rows, [&](int64_t begin, int64_t end, double*) {
      for (int64_t row = begin; row < end; ++row) {
        Doubles sum{};
        for (int c = 0; c < C; ++c) {
          const double* const from = systems_.rhs + offset(batch, c, row);
          double* const to = r_.row(row, c);
          along<double>(shape_.columns, [&](int64_t column, auto lanes) PIXELFEM_LAMBDA {
            const Doubles value = lanes.load(from + column);
            store(to + column, value);
            sum += value * value;
          });
          const bool before_repeated_row = shape_.periodic_rows && row == shape_.rows - 1;
          std::fill_n(systems_.x + offset(batch, c, row), (1 + before_repeated_row) * width, 0.0);
        }
        row_sum(row) = sum;
      }
    });
    return std::sqrt(total());
  }

  double largest_diagonal() const {
    passes_.over(shape_.rows, [&](int64_t begin, int64_t end, double*) {
      for (int64_t row = begin; row < end; ++row) {
        Doubles largest{};
        for (int c = 0; c < C; ++c) {
          const double* const line = multigrid_.matrix().entry(row, kCentre, c, c);
          for (int64_t column = 0; column < shape_.columns; column += kDoubles)
            largest = at_least(largest, load(line + column));
        }
        row_sum(row) = largest;
      }
    });
    double largest = 0;
    for (int64_t i = 0; i < shape_.rows * kDoubles; ++i)
      largest = std::max(largest, row_sum(i / kDoubles)[i % kDoubles]);
    return largest;
  }

  // z = M r. Returns r . z.
  double precondition() const {
    multigrid_.cycle([&](int64_t row) {
      Doubles sum{};
      for (int c = 0; c < C; ++c) {
        const double* const r = r_.row(row, c);
        const float* const z = multigrid_.output().row(row, c);
        for (int64_t column = 0; column < shape_.columns; column += kDoubles)
          sum += load(r + column) * load_widened(z + column);
      }
      row_sum(row) = sum;
    });
    return total();
  }

  // p = z + beta p and q = K p. Returns p . q.
  double next_direction(double beta) const {
    const int64_t columns = shape_.columns, pitch = p_.pitch();
    const auto update = [&](int64_t row, double*) {
      for (int c = 0; c < C; ++c) {
        double* const p = p_.row(row, c);
        const float* const z = multigrid_.output().row(row, c);
        for (int64_t column = 0; column < columns; column += kDoubles) {
          store(p + column, load_widened(z + column) + beta * load(p + column));
        }
      }
    };
    const auto multiply = [&](int64_t row, double*) {
      const Neighbourhood<double, C> around(multigrid_.matrix(), row, p_.row(row));
      double* const minus_q = q_.row(row);
      Doubles sum{};
      along<double>(shape_.columns, [&](int64_t column, auto lanes) PIXELFEM_LAMBDA {
        Doubles force[C] = {}, level[C] = {};
        around.subtract_vertical(column, force);
        around.template subtract<kWest, kCentre, kEast>(column, level);
        PIXELFEM_UNROLL
        for (int c = 0; c < C; ++c) {
          lanes.store(minus_q + c * pitch + column, force[c] + level[c]);
          sum -= (force[c] + level[c]) * lanes.load(around.field + c * pitch + column);
        }
      });
      row_sum(row) = sum;
    };
    bool wrapped = false;
    passes_.staged(shape_.rows, [&] { std::exchange(wrapped, true) ? void() : p_.wrap(); }, update, multiply);
    return total();
  }

  // x += alpha p and r -= alpha q, and hands r times `scale` to the cycle. Returns the norm of r.
  double advance(int64_t batch, double alpha, double scale, bool hand_over_only = false) const {
    passes_.over(shape_.rows, [&](int64_t begin, int64_t end, double*) {
      for (int64_t row = begin; row < end; ++row) {
        Doubles sum{};
        for (int c = 0; c < C; ++c) {
          double *const x = systems_.x + offset(batch, c, row), *const r = r_.row(row, c);
          const double *const p = p_.row(row, c), *const minus_q = q_.row(row, c);
          float* const b = multigrid_.input().row(row, c);
          along<double>(shape_.columns, [&](int64_t column, auto lanes) PIXELFEM_LAMBDA {
            Doubles residual = load(r + column);
            if (!hand_over_only) {
              lanes.store(x + column, lanes.load(x + column) + alpha * load(p + column));
              store(r + column, residual += alpha * lanes.load(minus_q + column));
            }
            store_narrowed(b + column, residual * scale);
            sum += residual * residual;
          });
        }
        row_sum(row) = sum;
      }
    });
    return std::sqrt(total());
  }
};

template <int C>
void solve_all(const LinearSystems& systems) {
  const Call& grid = systems.elements;
  const Shape shape{grid.height - systems.periodic_rows, grid.width - systems.periodic_columns, systems.periodic_rows,
                    systems.periodic_columns};
  const int64_t workers = grid.batch < thread_count() ? 1 : thread_count();
  std::atomic<int64_t> next{0};
  parallel_for(workers, 1, [&](int64_t, int64_t) {
    // A worker that is interrupted leaves nothing for the others to start.
    const std::shared_ptr<void> on_leaving(nullptr, [&](void*) { next = grid.batch; });
    for (int64_t batch = next++; batch < grid.batch;) {
      Solver<C> solver(systems, shape, workers < thread_count());
      // A failure may leave a NaN in the margins of the working arrays, so the next problem gets fresh ones.
      for (bool clean = true; clean && batch < grid.batch; batch = next++) clean = solver.run(batch);
    }
  });
}

}  // namespace

void solve(const LinearSystems& systems) { systems.components == 1 ? solve_all<1>(systems) : solve_all<2>(systems); }

}  // namespace pixelfem::PIXELFEM_ISA
