// Conjugate gradients in float64 with one cycle as the preconditioner, written once for every back end.
//
// On the grid itself the operator is the fused op, and the smoother Chebyshev's polynomial of degree two. An `Executor`
// runs the passes: on threads, or as CUDA kernels.
#pragma once

#include "finite_volumes.h"
#include "network.h"
#include "passes.h"
#include "transfers.h"

namespace pixelfem::aggregation {

// Where the passes over the unknowns go.
struct Unknowns {
  const Span* spans;
  int64_t count, width, height, nodes;
  int components;
  double* partial_sums;

  PIXELFEM_INLINE int64_t first(const Span& span) const {
    return (span.slice * height + span.row) * width + span.column;
  }
  PIXELFEM_INLINE int64_t spans_per_sum() const { return divide_up(count > 0 ? count : 1, kPartialSums); }
};

template <class Executor, class T, int D, int C>
class Iteration {
 public:
  Iteration(const Work& work, const Executor& executor)
      : work_(work),
        header_(*work.header),
        executor_(executor),
        memory_(work.workspace),
        vectors_(header_, memory_),
        network_(work, vectors_),
        nodes_(header_, work.arrays),
        unknowns_{array<Span>(of_grid::spans), header_.spans, header_.width, header_.height, header_.nodes(), C,
                  vectors_.partial_sums},
        seams_(array<Seam>(of_grid::seams)),
        rough_(rough_tangent()) {}

  void run() const {
    if (work_.iterations == 0) {
      cycle();
      executor_.over(unknowns_, Deliver<T>{pass(0), work_.x, header_.scale});
    }
    for (int64_t count = 0; count < work_.iterations && !executor_.knows_of_end(*work_.progress); ++count) {
      cycle();
      if (!by_finite_volumes()) step(static_cast<double*>(vectors_.p));
      else if constexpr (C == 1) step(static_cast<T*>(vectors_.p));
    }
  }

 private:
  // The smoother damps the eigenvalues from this share of the top one upwards.
  static constexpr double kLowest = C == 1 ? 0.15 : 0.08;

  const Work& work_;
  const Header& header_;
  const Executor& executor_;
  Workspace memory_;
  const Vectors<T, C> vectors_;
  const Network<T, C> network_;
  const Nodes<T, D, C> nodes_;
  const Unknowns unknowns_;
  const Seam* const seams_;
  const Call rough_;

  bool by_finite_volumes() const { return C == 1 && header_.finite_volumes; }

  template <class V>
  const V* array(int which) const {
    return static_cast<const V*>(work_.arrays[which]);
  }

  Field on_nodes(const void* data) const {
    return {data, 0, header_.nodes(), header_.width * header_.height, header_.width, 1};
  }

  // The tangent in the cycle's units and precision.
  Call rough_tangent() const {
    Call call = work_.exact;
    call.law = header_.law, call.is_double = sizeof(T) == sizeof(double), call.u = on_nodes(nodes_.state);
    for (int axis = 0; axis < D; ++axis) call.spacing[axis] = header_.spacing[axis] / header_.unit;
    for (int k = 0; k < header_.coefficients; ++k)
      call.coefficients[k] = on_nodes(header_.coefficients == 1 ? nodes_.weights : array<T>(of_grid::coefficients + k));
    return call;
  }

  // For the smoother's first or second step.
  Pass<T> pass(int step) const {
    const double root = header_.top * ((1 + kLowest) + (step ? -1 : 1) * std::sqrt(0.5) * (1 - kLowest)) / 2;
    return {work_.progress, nodes_.inverse, work_.r, vectors_.q, vectors_.z, static_cast<T>(1 / root), 0, 0, 0};
  }

  template <class V>
  void join_seams(V* field, bool adds) const {
    executor_.each(header_.seams, JoinSeam<V, T, D, C>{nodes_, seams_, field, adds});
  }

  template <class In, class V>
  void multiply(Call call, double robin_scale, In* v, V* force) const {
    join_seams(v, false);
    call.v = on_nodes(v), call.out = force;
    if (!by_finite_volumes()) executor_.tangent(call);
    else if constexpr (C == 1) executor_.along(unknowns_, Outflow<V, In, D>(call, header_.wraps));
    executor_.each(header_.robin_rows,
                   AddRobin<V, In>{array<int64_t>(of_grid::robin_rows), array<int64_t>(of_grid::robin_starts),
                                   array<int64_t>(of_grid::robin_columns), array<double>(of_grid::robin_values),
                                   robin_scale, v, force});
    join_seams(force, true);
  }

  // Along the next direction, which follows from z.
  template <class P>
  void step(P* p) const {
    executor_.over(unknowns_, Direction<T, P>{pass(0), p});
    multiply(work_.exact, 1, p, vectors_.q);
    executor_.sum(unknowns_, Curvature<T, P>{pass(0), p});
    executor_.sum(unknowns_, Advance<T, P>{pass(0), p, work_.x});
  }

  void solve_coarse_levels() const {
    executor_.coarse(network_, array<Step>(of_grid::steps), array<Step>(of_grid::steps_on_device), header_.steps);
  }

  // These two add to z what the coarse levels make of its residual.
  void correct_nodes() const {
    T* const shares = pass(0).forces();
    executor_.over(unknowns_, Share<T>{pass(0)});
    join_seams(shares, false);
    executor_.each(header_.cells[0], Restrict<T, D, C>{nodes_, array<Piece>(of_grid::pieces), shares, vectors_.b[0]});
    solve_coarse_levels();
    const Prolong<T, D, C> prolong{nodes_, vectors_.x[0], vectors_.z};
    executor_.along(unknowns_, prolong);
    executor_.each(header_.seams, ProlongSeam<T, D, C>{prolong, seams_});
  }

  void correct_elements() const {
    const Members<T, D> members{array<Piece>(of_grid::pieces), header_.width, header_.height};
    executor_.each(header_.cells[0], SumResiduals<T, D>{members, pass(0), vectors_.b[0]});
    solve_coarse_levels();
    executor_.each(header_.cells[0], SpreadCorrection<T, D>{members, vectors_.x[0], vectors_.z});
  }

  // z = M r, and r . z.
  void cycle() const {
    T* const forces = pass(0).forces();
    const auto find_forces = [&] { multiply(rough_, header_.scale, vectors_.z, forces); };
    executor_.over(unknowns_, Begin<T>{pass(0)});
    find_forces();
    executor_.over(unknowns_, Smooth<T>{pass(1)});
    find_forces();
    if (!by_finite_volumes()) correct_nodes();
    else if constexpr (C == 1) correct_elements();
    find_forces();
    executor_.over(unknowns_, Smooth<T>{pass(1)});
    find_forces();
    executor_.sum(unknowns_, Slope<T>{pass(0)});
  }
};

}  // namespace pixelfem::aggregation
