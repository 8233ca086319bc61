#pragma once

#include <algorithm>
#include <cstddef>
#include <limits>
#include <utility>
#include <vector>

#include "support/types.h"

namespace lvq {

// The k least of a stream.
class Best {
 public:
  explicit Best(std::size_t k) : k_(k) {}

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

}  // namespace lvq
