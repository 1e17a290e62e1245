// The iteration of the aggregation multigrid as CUDA kernels. None of it waits for the host.
#include "../aggregation/iteration.h"
#include "tiles.cuh"

namespace pixelfem::cuda {
namespace {

using namespace aggregation;

template <class Task, class Range>
struct Job {
  Task task;
  Range range;
};

__device__ __forceinline__ int64_t rank_in_grid() { return int64_t{blockIdx.x} * kThreads + thread_rank(); }
__device__ __forceinline__ int64_t threads_in_grid() { return int64_t{gridDim.x} * kThreads; }

template <class Task>
__global__ void __launch_bounds__(kThreads, 1) for_each_index(Job<Task, int64_t> job) {
  for (int64_t i = rank_in_grid(); i < job.range; i += threads_in_grid()) job.task(i);
}

// Each warp takes a span, and each thread a node.
template <class Visitor>
__device__ __forceinline__ void visit_nodes(const Unknowns& unknowns, const Visitor& visit) {
  for (int64_t i = int64_t{blockIdx.x} * kTileRows + threadIdx.y; i < unknowns.count; i += gridDim.x * kTileRows) {
    const Span span = unknowns.spans[i];
    for (int32_t offset = threadIdx.x; offset < span.length; offset += kTileColumns)
      visit(Span{span.column + offset, span.row, span.slice, 1});
  }
}

template <class Task>
__global__ void __launch_bounds__(kThreads, 1) for_each_node(Job<Task, Unknowns> job) {
  visit_nodes(job.range, job.task);
}

template <class Task, bool Sums>
__global__ void __launch_bounds__(kThreads, 1) for_each_unknown(Job<Task, Unknowns> job) {
  Task task = job.task;
  task.load();
  double sum = 0;
  visit_nodes(job.range, [&](const Span& node) {
    for (int c = 0; c < job.range.components; ++c) {
      if constexpr (Sums) sum += task(c * job.range.nodes + job.range.first(node));
      else task(c * job.range.nodes + job.range.first(node));
    }
  });
  if constexpr (Sums) {
    sum = block_sum(sum);
    if (thread_rank() == 0) job.range.partial_sums[blockIdx.x] = sum;
  }
}

struct PartialSums {
  const double* values;
  int64_t count;
};

template <class Task>
__global__ void __launch_bounds__(kThreads, 1) finish_sum(Job<Task, PartialSums> job) {
  double sum = 0;
  for (int64_t i = thread_rank(); i < job.range.count; i += kThreads) sum += job.range.values[i];
  sum = block_sum(sum);
  if (thread_rank() == 0) job.task.finish(sum);
}

struct Steps {
  const Step *begin, *end;
};

// One step on any number of blocks, or many on one.
template <class T, int C>
__global__ void __launch_bounds__(kThreads, 1) run_steps(Job<Network<T, C>, Steps> job) {
  for (const Step* next = job.range.begin; next < job.range.end; ++next) {
    const Step step = *next;
    job.task.run(step, step.begin + rank_in_grid(), step.end, threads_in_grid());
    __syncthreads();
  }
}

class AsKernels {
 public:
  explicit AsKernels(void* stream) : stream_(stream) {}

  bool knows_of_end(const Progress&) const { return false; }

  void tangent(const Call& call) const { kernels.run(call); }

  template <class Task>
  void each(int64_t count, const Task& task) const {
    if (count > 0) start(for_each_index<Task>, divide_up(count, kThreads), task, count);
  }

  template <class Task>
  void along(const Unknowns& unknowns, const Task& task) const {
    start(for_each_node<Task>, blocks_for(unknowns), task, unknowns);
  }

  template <class Task>
  void over(const Unknowns& unknowns, const Task& task) const {
    start(for_each_unknown<Task, false>, blocks_for(unknowns), task, unknowns);
  }

  template <class Task>
  void sum(const Unknowns& unknowns, const Task& task) const {
    start(for_each_unknown<Task, true>, blocks_for(unknowns), task, unknowns);
    start(finish_sum<Task>, 1, task, PartialSums{unknowns.partial_sums, blocks_for(unknowns)});
  }

  // Consecutive small steps share one launch, which is most of them.
  template <class T, int C>
  void coarse(const Network<T, C>& network, const Step* steps, const Step* on_device, int64_t count) const {
    const auto cells = [&](int64_t index) { return int64_t{steps[index].end - steps[index].begin}; };
    for (int64_t begin = 0, end = 1; begin < count; begin = end++) {
      const bool is_small = cells(begin) <= kCellsPerBlock;
      while (is_small && end < count && cells(end) <= kCellsPerBlock) ++end;
      start(run_steps<T, C>, is_small ? 1 : divide_up(cells(begin), kThreads), network,
            Steps{on_device + begin, on_device + end});
    }
  }

 private:
  static constexpr int64_t kCellsPerBlock = 8 * kThreads;
  void* stream_;

  static int64_t blocks_for(const Unknowns& unknowns) {
    const int64_t wanted = unknowns.count / kTileRows + 1, most = kPartialSums < kMaxBlocks ? kPartialSums : kMaxBlocks;
    return wanted < most ? wanted : most;
  }

  template <class Task, class Range>
  void start(void (*kernel)(Job<Task, Range>), int64_t blocks, const Task& task, const Range& range) const {
    launch_blocks(kernel, blocks, Job<Task, Range>{task, range}, stream_);
  }
};

template <class T, int D, int C>
struct IterationAsKernels {
  static void run(const Work& work) { Iteration<AsKernels, T, D, C>(work, AsKernels(work.exact.stream)).run(); }
};

}  // namespace

void aggregate(const Work& work) { aggregation::dispatch<IterationAsKernels>(*work.header, work); }

}  // namespace pixelfem::cuda
