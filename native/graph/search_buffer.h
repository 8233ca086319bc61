#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <limits>
#include <span>
#include <vector>

#include "graph/window.h"
#include "simd/dispatch.h"
#include "support/aligned.h"
#include "support/types.h"

namespace lvq {

// The nearest nodes a walk has met.
//
// Those that may be results are kept in a sorted array. The others (deleted, filtered out) are
// detours: they are walked through, and count toward neither the window nor the capacity.
//
// Invariant: every entry before cursor_ has been expanded.
class SearchBuffer {
 public:
  // A node's distance, its slot and whether it was expanded, in that order of significance. The
  // distance must not be NaN.
  using Key = std::uint64_t;
  static Key key(float distance, Slot slot) {
    return (Ranked(distance, 0).bits() >> 1) | slot << 1;
  }

  // Keeps at least `capacity` entries, which is 1 or more, and all that the window covers.
  void reset(Window window, std::size_t capacity) {
    window_ = window;
    capacity_ = capacity;
    shrink_to(0);
    cursor_ = 0;
    detours_.clear();
    bound_ = std::numeric_limits<float>::infinity();
  }

  // Nodes at this distance or beyond are of no use.
  [[nodiscard]] float bound() const { return bound_; }

  // Also drops the entries that are of no more use, and lowers bound(). The slots must be new, here
  // and below.
  void insert(std::span<const Key> keys) {
    if (keys.empty()) return;
    const std::size_t needed = size_ + keys.size() + 8;
    if (entries_.size() < needed) entries_.resize(2 * needed, kLastKey);
    Key least = kLastKey;
    for (const Key entry : keys) least = std::min(least, entry);
    if (cursor_ != 0 && least < entries_[cursor_ - 1]) cursor_ = place_of(least, cursor_);
    insert_keys_(entries_.data(), size_, keys.data(), keys.size());
    size_ += keys.size();
    trim();
  }

  void insert_detour(Key entry) {
    detours_.push_back(entry);
    std::push_heap(detours_.begin(), detours_.end(), std::greater());
  }

  // The nearest unexpanded node, within the window or not; or kNoSlot.
  Slot peek() {
    while (cursor_ < size_ && (entries_[cursor_] & kExpanded) != 0) cursor_++;
    if (detour_is_next()) return slot_of(detours_.front());
    return cursor_ < size_ ? slot(cursor_) : kNoSlot;
  }

  // Marks that node expanded and returns it; or kNoSlot, if the buffer is at its capacity and the
  // window does not cover the node. So a walk that ends short has met every node it can reach.
  Slot take() {
    const bool is_full = size_ >= capacity_;
    const Slot next = peek();
    if (detour_is_next()) {
      const Key detour = detours_.front();
      if (is_full && !covers(place_of(detour, size_), distance_of(detour))) return kNoSlot;
      std::pop_heap(detours_.begin(), detours_.end(), std::greater());
      detours_.pop_back();
    } else if (next != kNoSlot) {
      if (is_full && !covers(cursor_, distance(cursor_))) return kNoSlot;
      entries_[cursor_] |= kExpanded;
    }
    return next;
  }

  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] Slot slot(std::size_t i) const { return slot_of(entries_[i]); }
  [[nodiscard]] float distance(std::size_t i) const { return distance_of(entries_[i]); }

 private:
  static constexpr Key kExpanded = 1;

  static Slot slot_of(Key entry) { return static_cast<Slot>(entry << 1) >> 2; }
  static float distance_of(Key entry) { return Ranked::from_bits(entry << 1).distance(); }

  [[nodiscard]] bool covers(std::size_t rank, float at) const {
    return window_.covers(rank, at, [&](std::size_t i) { return distance(i); });
  }

  [[nodiscard]] bool detour_is_next() const {
    return !detours_.empty() && (cursor_ >= size_ || detours_.front() < entries_[cursor_]);
  }

  // Among the first `count` entries. A binary search without branches to mispredict.
  [[nodiscard]] std::size_t place_of(Key entry, std::size_t count) const {
    std::size_t place = 0;
    for (std::size_t length = count + 1; length > 1; length -= length / 2) {
      place += entries_[place + length / 2 - 1] < entry ? length / 2 : 0;
    }
    return place;
  }

  void trim() {
    const auto is_enough = [&](std::size_t size) { return !covers(size, distance(size - 1)); };
    if (size_ < capacity_) return;
    std::size_t size = capacity_;
    if (!is_enough(size)) {
      if (!is_enough(size_)) return;
      for (size = size_; is_enough(size - 1);) size--;
    }
    shrink_to(size);
    bound_ = distance(size_ - 1);
  }

  void shrink_to(std::size_t size) {
    std::fill_n(entries_.data() + size, size_ - size, kLastKey);
    size_ = size;
    cursor_ = std::min(cursor_, size);
  }

  decltype(Kernels::insert_keys) insert_keys_ = kernels().insert_keys;
  AlignedVector<Key> entries_;  // kLastKey from size_ on.
  std::vector<Key> detours_;    // A heap of the unexpanded, nearest on top.
  Window window_ = Window::fixed(1);
  std::size_t capacity_ = 0;
  std::size_t size_ = 0;
  std::size_t cursor_ = 0;
  float bound_ = 0;
};

}  // namespace lvq
