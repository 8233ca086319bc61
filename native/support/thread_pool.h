// The process's worker threads. They start on demand, and afresh in a forked child.
//
// OpenMP is not used: its runtime clashes with PyTorch's, and hangs after a fork.
#pragma once

#include <cstddef>
#include <functional>

namespace lvq {

// Runs task(0) ... task(count - 1) on the caller and up to threads - 1 workers, and returns when
// all are done. The first exception stops further tasks and is rethrown. Thread-safe.
void parallel_for(std::size_t count, std::size_t threads,
                  const std::function<void(std::size_t)>& task);

// From now on this thread's helpers have a low priority, so that they leave their cores to
// searches. The thread itself keeps its own, since it takes locks that searches need.
void mark_thread_as_background();

}  // namespace lvq
