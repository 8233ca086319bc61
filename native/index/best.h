#pragma once

#include <algorithm>
#include <cstddef>
#include <limits>
#include <span>
#include <utility>
#include <vector>

#include "support/types.h"

namespace lvq {

// The k least of a stream.
class Best {
 public:
  explicit Best(std::size_t k) : k_(k) { heap_.reserve(std::min<std::size_t>(k, 64)); }

  [[nodiscard]] bool full() const { return heap_.size() == k_; }
  [[nodiscard]] float bound() const {
    return full() ? heap_.front().distance() : std::numeric_limits<float>::infinity();
  }

  void offer(Ranked entry) {
    if (full()) {
      if (!(entry < heap_.front())) return;
      std::pop_heap(heap_.begin(), heap_.end());
      heap_.pop_back();
    }
    heap_.push_back(entry);
    std::push_heap(heap_.begin(), heap_.end());
  }

  std::vector<Ranked> sorted() && {
    std::sort_heap(heap_.begin(), heap_.end());
    return std::move(heap_);
  }

 private:
  std::size_t k_;
  std::vector<Ranked> heap_;
};

// The same for a stream that comes in batches. It lets twice as many gather before it picks the
// least, which takes far fewer unpredictable branches than a heap.
class Shortlist {
 public:
  explicit Shortlist(std::size_t k) : k_(k) {}

  void offer(std::span<const Slot> slots, const float* distances) {
    std::size_t size = kept_.size();
    kept_.resize(size + slots.size());
    for (std::size_t i = 0; i < slots.size(); ++i) {
      kept_[size] = {distances[i], slots[i]};
      size += distances[i] > bound_ ? 0 : 1;
    }
    kept_.resize(size);
    if (size >= 2 * k_) trim();
  }

  std::vector<Ranked> sorted() && {
    if (kept_.size() > k_) trim();
    std::sort(kept_.begin(), kept_.end());
    return std::move(kept_);
  }

 private:
  void trim() {
    std::nth_element(kept_.begin(), kept_.begin() + static_cast<std::ptrdiff_t>(k_ - 1),
                     kept_.end());
    kept_.resize(k_);
    bound_ = kept_.back().distance();
  }

  std::size_t k_;  // 1 or more.
  std::vector<Ranked> kept_;
  float bound_ = std::numeric_limits<float>::infinity();
};

}  // namespace lvq
