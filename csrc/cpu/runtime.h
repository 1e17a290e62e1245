// Threads and memory for the CPU kernels, declared without torch's headers.
#pragma once

#include <cstddef>
#include <cstdint>

namespace pixelfem {

using RangeTask = void (*)(int64_t begin, int64_t end, const void* context);

// Splits [0, count) over torch's thread pool, in pieces of at least `grain`. Nested calls run on the caller's thread.
void run_in_parallel(int64_t count, int64_t grain, RangeTask task, const void* context);

int thread_count();

template <class Task>
void parallel_for(int64_t count, int64_t grain, const Task& task) {
  run_in_parallel(
      count, grain,
      [](int64_t begin, int64_t end, const void* context) { (*static_cast<const Task*>(context))(begin, end); }, &task);
}

// Long work calls this between its passes. It throws if the user has pressed Ctrl-C, which only `listener` can know.
void check_interruption();
void listen_for_interruptions(bool (*listener)());

// Page faults on a large fresh buffer can cost more than the kernel that fills it.
void prefer_huge_pages(void* data, size_t bytes);

// Zeroed memory, aligned to a cache line.
class Memory {
 public:
  Memory() = default;
  explicit Memory(size_t bytes);
  Memory(Memory&& other) noexcept;
  Memory& operator=(Memory&& other) noexcept;
  ~Memory();

  template <class T>
  T* as() const {
    return static_cast<T*>(aligned_);
  }

 private:
  void* allocation_ = nullptr;
  void* aligned_ = nullptr;
};

}  // namespace pixelfem
