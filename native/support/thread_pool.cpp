#include "support/thread_pool.h"

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "port/system.h"

namespace lvq {
namespace {

struct Job {
  const std::function<void(std::size_t)>* task = nullptr;
  std::size_t count = 0;
  std::atomic<std::size_t> next{0};
  // The rest is guarded by the pool's mutex.
  std::size_t vacancies = 0;
  std::size_t helpers = 0;
  std::exception_ptr error;
};

class Pool {
 public:
  explicit Pool(bool gives_way) : gives_way_(gives_way) {}

  void run(Job& job) {
    std::unique_lock guard(mutex_);
    hire(job.vacancies);
    open_.push_back(&job);
    for (std::size_t i = 0; i < job.vacancies; ++i) work_arrived_.notify_one();
    drain(job, guard);
    std::erase(open_, &job);
    helper_left_.wait(guard, [&] { return job.helpers == 0; });
    if (job.error) std::rethrow_exception(job.error);
  }

 private:
  void hire(std::size_t wanted) {
    try {
      for (; workers_ < wanted; ++workers_) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {
      return;  // At the process's thread limit: the threads there are do the work.
    }
  }

  // Entered and left with the mutex held.
  static void drain(Job& job, std::unique_lock<std::mutex>& guard) {
    guard.unlock();
    std::exception_ptr error;
    try {
      for (std::size_t i = job.next++; i < job.count; i = job.next++) (*job.task)(i);
    } catch (...) {
      error = std::current_exception();
      job.next = job.count;
    }
    guard.lock();
    if (!job.error) job.error = error;
  }

  void serve() {
    if (gives_way_) port::lower_thread_priority();
    std::unique_lock guard(mutex_);
    for (;;) {
      work_arrived_.wait(guard, [&] { return !open_.empty(); });
      Job& job = *open_.front();
      if (--job.vacancies == 0) open_.erase(open_.begin());
      job.helpers++;
      drain(job, guard);
      if (--job.helpers == 0) helper_left_.notify_all();
    }
  }

  const bool gives_way_;
  std::mutex mutex_;
  std::condition_variable work_arrived_;
  std::condition_variable helper_left_;
  std::vector<Job*> open_;
  std::size_t workers_ = 0;
};

struct Pools {
  Pool foreground{false};
  Pool background{true};
};

// Never destroyed: workers outlive static destructors, and a child has none to join.
Pools* pools = [] {
  port::on_fork(nullptr, nullptr, [] { pools = new Pools; });
  return new Pools;
}();

thread_local bool is_background = false;

}  // namespace

void mark_thread_as_background() { is_background = true; }

void parallel_for(std::size_t count, std::size_t threads,
                  const std::function<void(std::size_t)>& task) {
  if (count <= 1 || threads <= 1) {
    for (std::size_t i = 0; i < count; ++i) task(i);
    return;
  }
  Job job;
  job.task = &task;
  job.count = count;
  job.vacancies = std::min(count, threads) - 1;
  (is_background ? pools->background : pools->foreground).run(job);
}

}  // namespace lvq
