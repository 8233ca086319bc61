// lvqstore._native: makes the Python objects that a search returns, without running their classes'
// own code. That code would take a tenth of a search, or for LlamaIndex's nodes a third.
//
// This uses the plain C API, which is quicker to call than pybind11.
#include <array>

#include "python/bindings.h"

namespace lvq {
namespace {

// make_object(kind, names, *values)
PyObject* make_object(PyObject* /*module*/, PyObject* const* arguments, Py_ssize_t count) {
  if (count < 2 || PyType_Check(arguments[0]) == 0 || PyTuple_Check(arguments[1]) == 0 ||
      PyTuple_GET_SIZE(arguments[1]) != count - 2) {
    PyErr_SetString(PyExc_TypeError, "make_object takes a class, names, and a value for each");
    return nullptr;
  }
  auto* kind = reinterpret_cast<PyTypeObject*>(arguments[0]);
  PyObject* made = kind->tp_alloc(kind, 0);
  for (Py_ssize_t i = 2; made != nullptr && i < count; ++i) {
    if (PyObject_GenericSetAttr(made, PyTuple_GET_ITEM(arguments[1], i - 2), arguments[i]) != 0) {
      Py_CLEAR(made);
    }
  }
  return made;
}

}  // namespace

void bind_objects(py::module_& module) {
  static std::array<PyMethodDef, 2> methods = {
      {{"make_object", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(make_object)),
        METH_FASTCALL, nullptr},
       {}}};
  if (PyModule_AddFunctions(module.ptr(), methods.data()) != 0) throw py::error_already_set();
}

}  // namespace lvq
