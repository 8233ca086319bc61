#pragma once

#include <condition_variable>
#include <cstdint>
#include <mutex>

namespace lvq {

// A reader/writer lock that admits threads in order of arrival, so that a stream of searches
// cannot starve a write, nor a sliced write starve anyone. Not re-entrant in either mode.
class FairLock {
 public:
  void lock() {
    std::unique_lock guard(mutex_);
    const std::uint64_t ticket = arrived_++;
    writers_arrived_++;
    turn_.wait(guard, [&] { return left_ == ticket; });
  }

  void unlock() {
    const std::lock_guard guard(mutex_);
    left_++;
    writers_left_++;
    turn_.notify_all();
  }

  void lock_shared() {
    std::unique_lock guard(mutex_);
    arrived_++;
    const std::uint64_t writers_ahead = writers_arrived_;
    turn_.wait(guard, [&] { return writers_left_ == writers_ahead; });
  }

  void unlock_shared() {
    const std::lock_guard guard(mutex_);
    left_++;
    if (writers_left_ != writers_arrived_) turn_.notify_all();
  }

 private:
  std::mutex mutex_;
  std::condition_variable turn_;
  std::uint64_t arrived_ = 0;
  std::uint64_t left_ = 0;
  std::uint64_t writers_arrived_ = 0;
  std::uint64_t writers_left_ = 0;
};

}  // namespace lvq
