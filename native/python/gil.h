// Leaving and re-entering the interpreter around native work.
//
// Native locks are never held while the GIL is awaited, so a thread may take them with or without
// the GIL, and fork() can wait for them.
#pragma once

#include <pybind11/pybind11.h>

#include <chrono>
#include <exception>
#include <thread>

#include "support/types.h"

namespace lvq {

// Python ends a daemon thread that asks for the GIL during shutdown by unwinding its stack, which
// crashes the process at the first destructor. Such a thread is put to sleep instead. Every call
// that may let go of the GIL or run Python code goes through here. `call` must own nothing while
// it does.
template <typename Call>
void unless_python_has_ended(Call call) {
  struct SleepIfUnwound {
    bool armed = true;
    ~SleepIfUnwound() {
      while (armed) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } guard;
  call();
  guard.armed = false;
}

// Releases the GIL for its lifetime.
class Unlocked {
 public:
  Unlocked() : state_(PyEval_SaveThread()) {}
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;
  ~Unlocked() {
    unless_python_has_ended([&] { PyEval_RestoreThread(state_); });
  }

  // A Poll that now and then lets Ctrl-C through and calls `callback`, unless that is None. Either
  // may raise. It must be called on this thread. This is the one way that C++ calls into Python.
  [[nodiscard]] Poll poller(pybind11::handle callback) const {
    using Clock = std::chrono::steady_clock;
    return [this, callback, last = Clock::now()]() mutable {
      if (Clock::now() - last < std::chrono::milliseconds(50)) return;
      unless_python_has_ended([&] {
        PyEval_RestoreThread(state_);
        if (PyErr_CheckSignals() == 0 && !callback.is_none()) {
          Py_XDECREF(PyObject_CallNoArgs(callback.ptr()));
        }
      });
      std::exception_ptr raised;
      if (PyErr_Occurred() != nullptr)
        raised = std::make_exception_ptr(pybind11::error_already_set());
      PyEval_SaveThread();
      if (raised) std::rethrow_exception(raised);
      last = Clock::now();
    };
  }

 private:
  PyThreadState* state_;
};

}  // namespace lvq
