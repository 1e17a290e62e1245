// The Python module. It reports the build and the laws, and selects the instruction set; importing it registers the
// ops. It keeps to Python's stable ABI and sees no tensor, so one binary serves later releases of Python and of torch.
#include <Python.h>

#include <exception>
#include <string>
#include <utility>

#include "cpu/instruction_set.h"
#include "cpu/runtime.h"

namespace pixelfem {
namespace {

unsigned long main_thread;
// What a signal's handler raised inside an op. It cannot pass through torch, so it waits here.
PyObject* interruption = nullptr;

PyObject* take_raised_exception() {
  PyObject *type, *value, *traceback;
  PyErr_Fetch(&type, &value, &traceback);
  PyErr_NormalizeException(&type, &value, &traceback);
  Py_XDECREF(type);
  Py_XDECREF(traceback);
  return value;
}

bool run_signal_handlers() {
  if (PyThread_get_thread_ident() != main_thread) return false;
  const PyGILState_STATE lock = PyGILState_Ensure();
  const bool has_raised = PyErr_CheckSignals() != 0;
  if (has_raised) {
    PyObject* const earlier = std::exchange(interruption, take_raised_exception());
    Py_XDECREF(earlier);
  }
  PyGILState_Release(lock);
  return has_raised;
}

PyObject* take_interruption(PyObject*, PyObject*) {
  if (!interruption || PyThread_get_thread_ident() != main_thread) Py_RETURN_NONE;
  return std::exchange(interruption, nullptr);
}

// Takes over the reference to `item`. After a failure the list is null, and Python's error is set.
void append(PyObject*& list, PyObject* item) {
  if (list && (!item || PyList_Append(list, item) != 0)) Py_CLEAR(list);
  Py_XDECREF(item);
}

PyObject* list_instruction_sets(PyObject*, PyObject*) {
  PyObject* names = PyList_New(0);
  for (const std::string& name : instruction_sets()) append(names, PyUnicode_FromString(name.c_str()));
  return names;
}

PyObject* name_instruction_set(PyObject*, PyObject*) { return PyUnicode_FromString(instruction_set().name.c_str()); }

PyObject* choose_instruction_set(PyObject*, PyObject* arguments) {
  const char* name;
  if (!PyArg_ParseTuple(arguments, "s", &name)) return nullptr;
  try {
    select_instruction_set(name);
  } catch (const std::exception& error) {
    return PyErr_Format(PyExc_ValueError, "%s", error.what());
  }
  Py_RETURN_NONE;
}

template <int D>
void append_laws(PyObject*& laws) {
  Laws<D>::for_each([&](auto law) {
    using Law = decltype(law);
    append(laws, Py_BuildValue("{ss si si sN sN si}", "name", Law::name, "components", Law::components, "coefficients",
                               Law::coefficients, "linear", PyBool_FromLong(Law::linear), "linear_in_coefficients",
                               PyBool_FromLong(Law::linear_in_coefficients), "ndim", D));
  });
}

bool find_main_thread() {
  PyObject* const threading = PyImport_ImportModule("threading");
  PyObject* const thread = threading ? PyObject_CallMethod(threading, "main_thread", nullptr) : nullptr;
  PyObject* const ident = thread ? PyObject_GetAttrString(thread, "ident") : nullptr;
  if (ident) main_thread = PyLong_AsUnsignedLong(ident);
  Py_XDECREF(ident);
  Py_XDECREF(thread);
  Py_XDECREF(threading);
  return !PyErr_Occurred();
}

int set_up_module(PyObject* module) {
  if (instruction_sets().empty()) {
    PyErr_SetString(PyExc_ImportError, "it is a quick build for another processor");
    return -1;
  }
  const std::pair<const char*, const char*> facts[] = {{"compiler", PIXELFEM_COMPILER},
                                                       {"torch_version", PIXELFEM_TORCH_VERSION},
                                                       {"cuda_version", PIXELFEM_CUDA_VERSION},
                                                       {"cuda_targets", PIXELFEM_CUDA_TARGETS},
                                                       {"why_no_cuda", PIXELFEM_WHY_NO_CUDA}};
  for (const auto& [name, fact] : facts) {
    if (PyModule_AddStringConstant(module, name, fact) != 0) return -1;
  }
  if (!find_main_thread()) return -1;
  listen_for_interruptions(run_signal_handlers);
  PyObject* laws = PyList_New(0);
  append_laws<2>(laws);
  append_laws<3>(laws);
  const int status = PyModule_AddObjectRef(module, "laws", laws);
  Py_XDECREF(laws);
  return status;
}

PyMethodDef functions[] = {{"take_interruption", take_interruption, METH_NOARGS, nullptr},
                           {"instruction_sets", list_instruction_sets, METH_NOARGS, nullptr},
                           {"instruction_set", name_instruction_set, METH_NOARGS, nullptr},
                           {"select_instruction_set", choose_instruction_set, METH_VARARGS, nullptr},
                           {}};
PyModuleDef_Slot slots[] = {{Py_mod_exec, reinterpret_cast<void*>(set_up_module)}, {}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_C", nullptr, 0, functions, slots, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace pixelfem

PyMODINIT_FUNC PyInit__C() { return PyModuleDef_Init(&pixelfem::definition); }
