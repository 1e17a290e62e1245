// Enough of CUDA to run the kernels unchanged on the host. Each thread of a block is a fiber, and __syncthreads passes
// control to the next. A missing barrier shows as a wrong result in at least one of the two thread orders.
#pragma once

#include <setjmp.h>
#include <ucontext.h>

#include <cstdint>
#include <functional>
#include <stdexcept>
#include <vector>

#include "call.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(...)
#define __sanitizer_finish_switch_fiber(...)
#endif

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

struct dim3 {
  unsigned x, y;
  dim3(unsigned x = 1, unsigned y = 1) : x(x), y(y) {}
};

inline dim3 threadIdx, blockIdx, gridDim;

namespace emulation {

// ucontext only starts a fiber. Switches use _setjmp, which makes no system call.
struct Fiber {
  std::vector<char> stack = std::vector<char>(1 << 16);
  jmp_buf resume;
  void* frames = nullptr;  // for AddressSanitizer
  bool started = false, finished = false;
};

inline bool backwards = false;
inline jmp_buf scheduler;
inline Fiber* running;
inline std::function<void()> kernel;
inline int64_t launches = 0;

// AddressSanitizer has to be told of each change of stack.
inline const void* scheduler_stack;
inline size_t scheduler_stack_size;

__attribute__((noinline)) inline void yield() {
  __sanitizer_start_switch_fiber(&running->frames, scheduler_stack, scheduler_stack_size);
  if (!_setjmp(running->resume)) _longjmp(scheduler, 1);
  __sanitizer_finish_switch_fiber(running->frames, &scheduler_stack, &scheduler_stack_size);
}

inline void serve() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_size);
  for (;;) {
    kernel();
    running->finished = true;
    yield();
  }
}

__attribute__((noinline)) inline void enter(Fiber& fiber) {
  running = &fiber;
  if (_setjmp(scheduler)) return;
  if (running->started) _longjmp(running->resume, 1);
  running->started = true;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = running->stack.data();
  context.uc_stack.ss_size = running->stack.size();
  context.uc_link = nullptr;
  makecontext(&context, serve, 0);
  setcontext(&context);
}

inline void advance(Fiber& fiber) {
  [[maybe_unused]] void* frames;
  __sanitizer_start_switch_fiber(&frames, fiber.stack.data(), fiber.stack.size());
  enter(fiber);
  __sanitizer_finish_switch_fiber(frames, nullptr, nullptr);
}

inline void run_block(dim3 threads) {
  static std::vector<Fiber> fibers(1024);
  const unsigned count = threads.x * threads.y;
  for (unsigned finished = 0; finished == 0;) {
    for (unsigned turn = 0; turn < count; ++turn) {
      const unsigned rank = backwards ? count - 1 - turn : turn;
      threadIdx = dim3(rank % threads.x, rank / threads.x);
      fibers.at(rank).finished = false;
      advance(fibers[rank]);
      finished += fibers[rank].finished;
    }
    if (finished != 0 && finished != count) throw std::logic_error("some threads of a block skipped a barrier");
  }
}

}  // namespace emulation

inline void __syncthreads() { emulation::yield(); }

namespace pixelfem::cuda {

// So few that small tests make the blocks loop over tiles.
constexpr int64_t kMaxBlocks = 3;

template <class Argument>
void launch(void (*kernel)(Argument), unsigned blocks, dim3 threads, const Argument& argument, void*) {
  if (blocks == 0) throw std::logic_error("CUDA refuses a launch without blocks");
  emulation::kernel = [&] { kernel(argument); };
  ++emulation::launches;
  gridDim = dim3(blocks);
  for (unsigned block = 0; block < blocks; ++block) {
    blockIdx = dim3(block, 0);
    emulation::run_block(threads);
  }
}

}  // namespace pixelfem::cuda
