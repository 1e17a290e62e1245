#include "runtime.h"

#include <torch/csrc/stable/ops.h>

#include <chrono>
#include <cstdlib>
#include <exception>
#include <mutex>
#include <new>
#include <stdexcept>
#include <utility>

#ifdef __linux__
#include <sys/mman.h>
#endif

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace pixelfem {

void run_in_parallel(int64_t count, int64_t grain, RangeTask task, const void* context) {
  if (count <= grain) return task(0, count, context);
  // Torch's C interface would swallow the exception's type and message.
  std::exception_ptr failure;
  std::once_flag first;
  torch::stable::parallel_for(0, count, grain, [&](int64_t begin, int64_t end) {
    try {
      task(begin, end, context);
    } catch (...) {
      std::call_once(first, [&] { failure = std::current_exception(); });
    }
  });
  if (failure) std::rethrow_exception(failure);
}

int thread_count() { return static_cast<int>(torch::stable::get_num_threads()); }

namespace {
bool (*is_interrupted)() = nullptr;
}

void listen_for_interruptions(bool (*listener)()) { is_interrupted = listener; }

void check_interruption() {
  // Asking takes Python's lock, which another thread may hold for milliseconds.
  thread_local std::chrono::steady_clock::time_point next;
  const auto now = std::chrono::steady_clock::now();
  if (now < next || !is_interrupted) return;
  next = now + std::chrono::milliseconds(100);
  if (is_interrupted()) throw std::runtime_error("pixelfem: interrupted");
}

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t huge_page = uintptr_t{1} << 21;
  if (bytes < 2 * huge_page) return;
  const uintptr_t address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = (address + huge_page - 1) & ~(huge_page - 1), end = (address + bytes) & ~(huge_page - 1);
  madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

Memory::Memory(size_t bytes) {
  constexpr uintptr_t line = 64;
  // calloc leaves fresh pages untouched, so rows outside the domain cost nothing.
  allocation_ = std::calloc(bytes + line, 1);
  if (!allocation_) throw std::bad_alloc();
  aligned_ = reinterpret_cast<void*>((reinterpret_cast<uintptr_t>(allocation_) + line - 1) & ~(line - 1));
  prefer_huge_pages(aligned_, bytes);
#ifdef __SANITIZE_ADDRESS__
  // The room for alignment would hide an overrun.
  ASAN_POISON_MEMORY_REGION(allocation_, bytes + line);
  ASAN_UNPOISON_MEMORY_REGION(aligned_, bytes);
#endif
}

Memory::Memory(Memory&& other) noexcept { *this = std::move(other); }

Memory& Memory::operator=(Memory&& other) noexcept {
  std::swap(allocation_, other.allocation_);
  std::swap(aligned_, other.aligned_);
  return *this;
}

Memory::~Memory() { std::free(allocation_); }

}  // namespace pixelfem
