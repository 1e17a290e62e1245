// The iteration of the aggregation multigrid on threads. Sums are formed in a fixed order, so the bits do not depend on
// the thread count.
#include <algorithm>

#include "../../aggregation/iteration.h"
#include "../instruction_set.h"
#include "../runtime.h"

namespace pixelfem::PIXELFEM_ISA {
namespace {

using namespace aggregation;

// The links of a volume's solid take most of the coarse levels' time. Here x, y and z each have a lane.
struct InLanes : LinkByLink {
  using LinkByLink::residual;
  typedef float Lanes __attribute__((vector_size(16), aligned(sizeof(float))));

  template <int X, int Y, int Z>
  static PIXELFEM_INLINE Lanes pick(Lanes a, Lanes b = Lanes{}) {
    return __builtin_shufflevector(a, b, X, Y, Z, Z);
  }

  static PIXELFEM_INLINE Lanes at(const float* values) {
    return bit_cast<Lanes>(*reinterpret_cast<const float(*)[4]>(values));
  }
  static PIXELFEM_INLINE Lanes next(Lanes a) { return pick<1, 2, 0>(a); }
  static PIXELFEM_INLINE Lanes before(Lanes a) { return pick<2, 0, 1>(a); }

  static PIXELFEM_INLINE Motion<float, 3> residual(const Level<float, 3>& level, int64_t cell,
                                                   const Lattice<float>& lattice) {
    const Motion<float, 3>& own = level.x[cell];
    const Lanes own_head = at(own.of), own_tail = at(own.of + 2);
    Motion<float, 3> rest = level.b[cell];
    Lanes forces{}, moments{}, moments_on_next{};
    const Link<float, 3>* const end = level.links + level.starts[cell + 1];
    for (const Link<float, 3>* link = level.links + level.starts[cell]; link < end; ++link) {
      const Motion<float, 3>& other = level.x[link->other];
      if (__builtin_expect(link->kind() != kPlain, false)) {
        rest.add(pull(*link, own, other, lattice), -1);
        continue;
      }
      const Lanes head = at(link->spring.values), low = at(link->spring.values + 4), high = at(link->spring.values + 6);
      const Lanes centre = pick<1, 2, 3>(head), next_centre = pick<2, 3, 1>(head);
      const Lanes tail = own_tail - at(other.of + 2), turn = pick<1, 2, 3>(tail);
      const Lanes stretch = own_head - at(other.of) - turn * next_centre + before(turn * centre);
      const Lanes force = link->spring.stiffness() * stretch, across = pick<1, 6, 3>(low, high);
      forces += force;
      moments +=
          centre * next(force) - next_centre * force + (pick<0, 2, 7>(low, high) * turn + across * pick<2, 3, 1>(tail));
      moments_on_next += across * turn;
    }
    moments += before(moments_on_next);
    PIXELFEM_UNROLL
    for (int i = 0; i < 3; ++i) rest.of[i] -= forces[i], rest.of[3 + i] -= moments[i];
    return rest;
  }
};

class OnThreads {
 public:
  bool knows_of_end(const Progress& progress) const { return progress.outcome != kRunning; }

  void tangent(const Call& call) const {
    check_interruption();
    kernels.run(call);
  }

  template <class Task>
  void each(int64_t count, const Task& shared) const {
    in_chunks(count, kCellsPerThread, [&](int64_t begin, int64_t end) {
      const Task task = shared;
      for (int64_t i = begin; i < end; ++i) task(i);
    });
  }

  template <class Task>
  void along(const Unknowns& unknowns, const Task& shared) const {
    parallel_for(unknowns.count, divide_up(kNodesPerThread, unknowns.width), [&](int64_t begin, int64_t end) {
      const Task task = shared;
      for (int64_t i = begin; i < end; ++i) task(unknowns.spans[i]);
    });
  }

  template <class Task>
  void over(const Unknowns& unknowns, const Task& shared) const {
    each_part(unknowns, shared, [](const Task& task, int64_t first, int64_t last) PIXELFEM_LAMBDA {
#pragma omp simd
      for (int64_t i = first; i < last; ++i) task(i);
      return 0.0;
    });
  }

  template <class Task>
  void sum(const Unknowns& unknowns, const Task& shared) const {
    const int64_t sums = each_part(unknowns, shared, [](const Task& task, int64_t first, int64_t last) PIXELFEM_LAMBDA {
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int64_t i = first; i < last; ++i) sum += task(i);
      return sum;
    });
    double total = 0;
    for (int64_t part = 0; part < sums; ++part) total += unknowns.partial_sums[part];
    shared.finish(total);
  }

  template <class T, int C>
  void coarse(const Network<T, C>& network, const Step* steps, const Step*, int64_t count) const {
    for (const Step* step = steps; step < steps + count; ++step) {
      if (step->level == 0) check_interruption();
      in_chunks(step->end - step->begin, kCellsPerThread / C, [&](int64_t begin, int64_t end) {
        network.template run<InLanes>(*step, step->begin + begin, step->begin + end, 1);
      });
    }
  }

 private:
  // Below these, waking a thread costs more than it saves.
  static constexpr int64_t kNodesPerThread = 8192, kCellsPerThread = 1024;
  static constexpr int64_t kNodesPerSum = 4096, kCellsPerChunk = 128;

  // A vectorised loop and its remainder may round differently, so loops start and end where the threads have no say.
  template <class Run>
  static void in_chunks(int64_t count, int64_t per_thread, const Run& run) {
    parallel_for(divide_up(count, kCellsPerChunk), divide_up(per_thread, kCellsPerChunk),
                 [&](int64_t begin, int64_t end) {
                   for (int64_t i = begin; i < end; ++i)
                     run(i * kCellsPerChunk, std::min((i + 1) * kCellsPerChunk, count));
                 });
  }

  // Cuts the spans into parts, in a way that does not depend on the threads, and returns how many. Each part's partial
  // sum is that of run(task, first, last) over its unknowns. Spans that follow each other in memory run as one.
  template <class Task, class Run>
  static int64_t each_part(const Unknowns& unknowns, const Task& shared, const Run& run) {
    const int64_t spans = std::max(unknowns.spans_per_sum(), divide_up(kNodesPerSum, unknowns.width));
    const int64_t parts = divide_up(unknowns.count, spans);
    parallel_for(parts, divide_up(kNodesPerThread, spans * unknowns.width), [&](int64_t begin, int64_t end) {
      Task task = shared;
      task.load();
      for (int64_t part = begin; part < end; ++part) {
        const Span* const stop = unknowns.spans + std::min((part + 1) * spans, unknowns.count);
        double sum = 0;
        for (int64_t c = 0; c < unknowns.components; ++c) {
          for (const Span* span = unknowns.spans + part * spans; span < stop;) {
            const int64_t first = unknowns.first(*span);
            int64_t last = first;
            while (span < stop && unknowns.first(*span) == last) last += span++->length;
            sum += run(task, c * unknowns.nodes + first, c * unknowns.nodes + last);
          }
        }
        unknowns.partial_sums[part] = sum;
      }
    });
    return parts;
  }
};

template <class T, int D, int C>
struct IterationOnThreads {
  static void run(const Work& work) { Iteration<OnThreads, T, D, C>(work, OnThreads{}).run(); }
};

template <int D>
void outflow_of_rows(const Call& call) {
  constexpr bool kInsulated[3] = {};
  const Outflow<double, double, D> task(call, kInsulated);
  const int64_t columns = task.counts[0], rows = task.counts[1];
  parallel_for(rows * task.counts[2], divide_up(8192, columns), [&](int64_t begin, int64_t end) {
    for (int64_t line = begin; line < end; ++line)
      task({0, int32_t(line % rows), int32_t(line / rows), int32_t(columns)});
  });
}

}  // namespace

void aggregate(const Work& work) { aggregation::dispatch<IterationOnThreads>(*work.header, work); }

void outflow(const Call& call) { call.cells == Cells::voxels ? outflow_of_rows<3>(call) : outflow_of_rows<2>(call); }

}  // namespace pixelfem::PIXELFEM_ISA
