#include "plane_sweep.h"

namespace pixelfem::PIXELFEM_ISA {
namespace {

// The name must be unique: g++ 12 merges what takes a template of one name from two unnamed namespaces.
template <class Law, class T, Kernel kernel>
struct SquareSweep : Sweep<Law, T, kernel, true> {};

}  // namespace

template <class T>
void sweep_squares(const Call& call) {
  dispatch<2, T, SquareSweep>(call);
}

template void sweep_squares<PIXELFEM_REAL>(const Call&);

}  // namespace pixelfem::PIXELFEM_ISA
