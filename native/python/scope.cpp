// lvqstore._native.Scope: runs a generator as a `with` block, as contextlib.contextmanager does.
//
// Ctrl-C can land in a context manager that is written in Python, between the generator and the
// block, and would leave the generator's lock held. Here it can only land inside one of the two.
// This uses the plain C API: with no destructor on the stack, Python may end a daemon thread here.
#include <array>

#include "python/bindings.h"

namespace lvq {
namespace {

struct Scope {
  PyObject base;
  PyObject* generator;
};

PyObject*& generator_of(PyObject* self) { return reinterpret_cast<Scope*>(self)->generator; }

PyObject* create(PyTypeObject* type, PyObject* arguments, PyObject* /*keywords*/) {
  PyObject* generator = nullptr;
  if (PyArg_ParseTuple(arguments, "O!", &PyGen_Type, &generator) == 0) return nullptr;
  PyObject* self = type->tp_alloc(type, 0);
  if (self != nullptr) generator_of(self) = Py_NewRef(generator);
  return self;
}

void destroy(PyObject* self) {
  PyTypeObject* type = Py_TYPE(self);
  Py_CLEAR(generator_of(self));
  type->tp_free(self);
  Py_DECREF(type);
}

PyObject* enter(PyObject* self, PyObject* /*none*/) {
  PyObject* value = PyIter_Next(generator_of(self));
  if (value == nullptr && PyErr_Occurred() == nullptr) {
    PyErr_SetString(PyExc_RuntimeError, "a scope's generator must yield once");
  }
  return value;
}

// The generator cannot swallow the block's error, but may raise another in its place.
PyObject* leave(PyObject* self, PyObject* arguments) {
  PyObject *kind = nullptr, *error = nullptr, *traceback = nullptr;
  if (PyArg_UnpackTuple(arguments, "__exit__", 3, 3, &kind, &error, &traceback) == 0)
    return nullptr;
  if (error == Py_None) {
    Py_XDECREF(PyIter_Next(generator_of(self)));
  } else if (PyErr_GivenExceptionMatches(error, PyExc_StopIteration) != 0) {
    // A generator would turn this one into a RuntimeError.
    Py_XDECREF(PyObject_CallMethod(generator_of(self), "close", nullptr));
  } else {
    Py_XDECREF(PyObject_CallMethod(generator_of(self), "throw", "(O)", error));
    if (PyErr_ExceptionMatches(PyExc_StopIteration) != 0) PyErr_Clear();
  }
  return PyErr_Occurred() == nullptr ? Py_NewRef(Py_None) : nullptr;
}

}  // namespace

void bind_scope(py::module_& module) {
  static std::array<PyMethodDef, 3> methods = {
      {{"__enter__", enter, METH_NOARGS, nullptr}, {"__exit__", leave, METH_VARARGS, nullptr}, {}}};
  std::array<PyType_Slot, 4> slots = {{{Py_tp_new, reinterpret_cast<void*>(create)},
                                       {Py_tp_dealloc, reinterpret_cast<void*>(destroy)},
                                       {Py_tp_methods, methods.data()},
                                       {}}};
  PyType_Spec spec{"lvqstore._native.Scope", sizeof(Scope), 0, Py_TPFLAGS_DEFAULT, slots.data()};
  PyObject* type = PyType_FromSpec(&spec);
  if (type == nullptr) throw py::error_already_set();
  module.attr("Scope") = py::reinterpret_steal<py::object>(type);
}

}  // namespace lvq
