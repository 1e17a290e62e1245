#include "instruction_set.h"
#include "sweeps.h"

namespace pixelfem::PIXELFEM_ISA {
namespace {

template <class T>
void run_in(const Call& call) {
  switch (call.cells) {
    case Cells::squares:
      return sweep_squares<T>(call);
    case Cells::rectangles:
      return sweep_rectangles<T>(call);
    case Cells::voxels:
      return sweep_voxels<T>(call);
  }
}

void run(const Call& call) { call.is_double ? run_in<double>(call) : run_in<float>(call); }

}  // namespace

const Backend kernels{run, partial_sums};

}  // namespace pixelfem::PIXELFEM_ISA
