#include "plane_sweep.h"

namespace pixelfem::PIXELFEM_ISA {
namespace {

template <class Law, class T, Kernel kernel>
struct RectangleSweep : Sweep<Law, T, kernel, false> {};

}  // namespace

template <class T>
void sweep_rectangles(const Call& call) {
  dispatch<2, T, RectangleSweep>(call);
}

template void sweep_rectangles<PIXELFEM_REAL>(const Call&);

}  // namespace pixelfem::PIXELFEM_ISA
