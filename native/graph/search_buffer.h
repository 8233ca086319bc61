#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

#include "support/types.h"

namespace lvq {

// The nearest nodes a walk has met, as a sorted array.
//
// A node is admitted if it may be a result. The others (deleted, filtered out) are only walked
// through, and count toward neither limit.
//
// Invariants:
// 1. At most `capacity` entries are admitted; once that many are, the last entry is one of them.
// 2. window_end_ is just past the `window`-th admitted entry, or kOpen while there are fewer.
// 3. Every entry before cursor_ has been expanded.
class SearchBuffer {
 public:
  // 1 <= window <= capacity.
  void reset(std::size_t window, std::size_t capacity) {
    window_ = window;
    capacity_ = capacity;
    size_ = admitted_ = cursor_ = 0;
    window_end_ = kOpen;
    bound_ = std::numeric_limits<float>::infinity();
  }

  // Nodes at this distance or beyond are of no use.
  [[nodiscard]] float bound() const { return bound_; }

  // The distance must be below bound(), and the slot new.
  void insert(float distance, Slot slot, bool admitted) {
    const Ranked entry(distance, slot << 2 | (admitted ? kAdmitted : 0));
    if (size_ == entries_.size()) entries_.resize(2 * size_ + 64);
    const std::size_t place = place_of(entry);
    Ranked* at = entries_.data() + place;
    std::memmove(at + 1, at, (size_ - place) * sizeof(Ranked));
    *at = entry;
    size_++;
    if (place < cursor_) cursor_ = place;
    if (window_end_ != kOpen && place < window_end_) {
      window_end_ = admitted ? past_last_admitted(window_end_) : window_end_ + 1;
    }
    if (!admitted) return;
    if (++admitted_ == window_) window_end_ = past_last_admitted(size_);
    if (admitted_ < capacity_) return;
    size_ = past_last_admitted(admitted_ > capacity_ ? size_ - 1 : size_);
    admitted_ = capacity_;
    bound_ = entries_[size_ - 1].distance();
  }

  // The nearest unexpanded node within the window, or kNoSlot.
  Slot peek() {
    const std::size_t end = window_end_ < size_ ? window_end_ : size_;
    while (cursor_ < end && (entries_[cursor_].tag() & kExpanded) != 0) cursor_++;
    return cursor_ < end ? slot(cursor_) : kNoSlot;
  }

  // As peek(), and marks the node expanded.
  Slot take() {
    const Slot next = peek();
    if (next != kNoSlot) entries_[cursor_].set_tag_bits(kExpanded);
    return next;
  }

  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] Slot slot(std::size_t i) const { return entries_[i].tag() >> 2; }
  [[nodiscard]] float distance(std::size_t i) const { return entries_[i].distance(); }
  [[nodiscard]] bool admitted(std::size_t i) const { return (entries_[i].tag() & kAdmitted) != 0; }

 private:
  static constexpr std::uint32_t kAdmitted = 1;
  static constexpr std::uint32_t kExpanded = 2;
  static constexpr std::size_t kOpen = std::numeric_limits<std::size_t>::max();

  // A binary search without branches to mispredict.
  [[nodiscard]] std::size_t place_of(Ranked entry) const {
    if (size_ == 0) return 0;
    std::size_t low = 0;
    for (std::size_t length = size_; length > 1; length -= length / 2) {
      low += entries_[low + length / 2 - 1] < entry ? length / 2 : 0;
    }
    return low + (entries_[low] < entry ? 1 : 0);
  }

  [[nodiscard]] std::size_t past_last_admitted(std::size_t end) const {
    while (!admitted(end - 1)) end--;
    return end;
  }

  std::vector<Ranked> entries_;
  std::size_t window_ = 0;
  std::size_t capacity_ = 0;
  std::size_t size_ = 0;
  std::size_t admitted_ = 0;
  std::size_t cursor_ = 0;
  std::size_t window_end_ = kOpen;
  float bound_ = 0;
};

}  // namespace lvq
