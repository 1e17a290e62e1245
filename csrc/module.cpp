// The Python module. It reports the build and the laws, and selects the instruction set; importing it registers the
// ops. No tensor crosses pybind11, which would tie the binary to one torch release.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "cpu/instruction_set.h"
#include "cpu/runtime.h"

namespace {

unsigned long main_thread;
// What a signal's handler raised inside an op. It cannot pass through torch, so it waits here.
PyObject* interruption = nullptr;

bool run_signal_handlers() {
  if (PyThread_get_thread_ident() != main_thread) return false;
  const pybind11::gil_scoped_acquire lock;
  if (PyErr_CheckSignals() == 0) return false;
  Py_XSETREF(interruption, pybind11::error_already_set().value().inc_ref().ptr());
  return true;
}

pybind11::object take_interruption() {
  if (!interruption || PyThread_get_thread_ident() != main_thread) return pybind11::none();
  return pybind11::reinterpret_steal<pybind11::object>(std::exchange(interruption, nullptr));
}

}  // namespace

PYBIND11_MODULE(_C, module) {
  using namespace pixelfem;
  module.attr("compiler") = PIXELFEM_COMPILER;
  module.attr("torch_version") = PIXELFEM_TORCH_VERSION;
  module.attr("cuda_version") = PIXELFEM_CUDA_VERSION;
  module.attr("cuda_targets") = PIXELFEM_CUDA_TARGETS;
  module.attr("why_no_cuda") = PIXELFEM_WHY_NO_CUDA;
  pybind11::list laws;
  const auto list = [&](int ndim) {
    return [&laws, ndim](auto law) {
      using Law = decltype(law);
      using namespace pybind11::literals;
      laws.append(pybind11::dict("name"_a = Law::name, "components"_a = Law::components,
                                 "coefficients"_a = Law::coefficients, "linear"_a = Law::linear, "ndim"_a = ndim));
    };
  };
  Laws<2>::for_each(list(2)), Laws<3>::for_each(list(3));
  module.attr("laws") = laws;
  main_thread = pybind11::module_::import("threading").attr("main_thread")().attr("ident").cast<unsigned long>();
  listen_for_interruptions(run_signal_handlers);
  module.def("take_interruption", &take_interruption);
  module.def("instruction_sets", &instruction_sets);
  module.def("instruction_set", [] { return instruction_set().name; });
  module.def("select_instruction_set", &select_instruction_set, pybind11::arg("name"));
}
