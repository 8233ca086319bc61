#pragma once

#include <atomic>
#include <cstddef>
#include <span>
#include <vector>

#include "support/types.h"

namespace lvq {

// The slots that wait to be linked into the graph, oldest first. Searches scan them.
//
// Every call needs the view lock: shared, unless it says exclusive.
class Unlinked {
 public:
  // A search must ask before it walks, so that a slot being linked is found at least one way.
  [[nodiscard]] std::span<const Slot> slots() const { return std::span(slots_).subspan(linked_); }

  // Drops the first `count`, which have been linked. One caller at a time.
  void pop(std::size_t count) { linked_ += count; }

  // Exclusive.
  void push(std::span<const Slot> slots) {
    if (2 * linked_ > slots_.size()) drop_if([](Slot /*slot*/) { return false; });
    slots_.insert(slots_.end(), slots.begin(), slots.end());
  }

  // Exclusive.
  template <typename Test>
  void drop_if(Test test) {
    slots_.erase(slots_.begin(), slots_.begin() + static_cast<std::ptrdiff_t>(linked_.exchange(0)));
    std::erase_if(slots_, test);
  }

 private:
  std::vector<Slot> slots_;
  std::atomic<std::size_t> linked_{0};  // How many at the front have been linked.
};

}  // namespace lvq
