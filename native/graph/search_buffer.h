#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

#include "graph/window.h"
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
  // Keeps at least `capacity` entries, which is 1 or more, and all that the window covers.
  void reset(Window window, std::size_t capacity) {
    window_ = window;
    capacity_ = capacity;
    size_ = cursor_ = 0;
    detours_.clear();
    bound_ = std::numeric_limits<float>::infinity();
  }

  // Nodes at this distance or beyond are of no use.
  [[nodiscard]] float bound() const { return bound_; }

  // The slot must be new, here and below.
  void insert(float distance, Slot slot) {
    const Ranked entry(distance, slot << 1);
    if (size_ == entries_.size()) entries_.resize(2 * size_ + 64);
    const std::size_t place = place_of(entry);
    Ranked* at = entries_.data() + place;
    std::memmove(at + 1, at, (size_ - place) * sizeof(Ranked));
    *at = entry;
    size_++;
    cursor_ = std::min(cursor_, place);
  }

  void insert_detour(float distance, Slot slot) {
    detours_.emplace_back(distance, slot << 1);
    std::push_heap(detours_.begin(), detours_.end(), is_farther);
  }

  // Drops the entries that are of no more use, and lowers bound().
  void trim() {
    const auto is_enough = [&](std::size_t size) {
      return size >= capacity_ && !covers(size, distance(size - 1));
    };
    if (!is_enough(size_)) return;
    while (is_enough(size_ - 1)) size_--;
    bound_ = distance(size_ - 1);
  }

  // The nearest unexpanded node, within the window or not; or kNoSlot.
  Slot peek() {
    while (cursor_ < size_ && (entries_[cursor_].tag() & kExpanded) != 0) cursor_++;
    if (detour_is_next()) return detours_.front().tag() >> 1;
    return cursor_ < size_ ? slot(cursor_) : kNoSlot;
  }

  // Marks that node expanded and returns it; or kNoSlot, if the buffer is at its capacity and the
  // window does not cover the node. So a walk that ends short has met every node it can reach.
  Slot take() {
    const bool is_full = size_ >= capacity_;
    const Slot next = peek();
    if (detour_is_next()) {
      const Ranked detour = detours_.front();
      if (is_full && !covers(place_of(detour), detour.distance())) return kNoSlot;
      std::pop_heap(detours_.begin(), detours_.end(), is_farther);
      detours_.pop_back();
    } else if (next != kNoSlot) {
      if (is_full && !covers(cursor_, distance(cursor_))) return kNoSlot;
      entries_[cursor_].set_tag_bits(kExpanded);
    }
    return next;
  }

  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] Slot slot(std::size_t i) const { return entries_[i].tag() >> 1; }
  [[nodiscard]] float distance(std::size_t i) const { return entries_[i].distance(); }

 private:
  static constexpr std::uint32_t kExpanded = 1;

  static bool is_farther(Ranked a, Ranked b) { return b < a; }

  [[nodiscard]] bool covers(std::size_t rank, float at) const {
    return window_.covers(rank, at, [&](std::size_t i) { return distance(i); });
  }

  [[nodiscard]] bool detour_is_next() const {
    return !detours_.empty() && (cursor_ >= size_ || detours_.front() < entries_[cursor_]);
  }

  // A binary search without branches to mispredict.
  [[nodiscard]] std::size_t place_of(Ranked entry) const {
    if (size_ == 0) return 0;
    std::size_t low = 0;
    for (std::size_t length = size_; length > 1; length -= length / 2) {
      low += entries_[low + length / 2 - 1] < entry ? length / 2 : 0;
    }
    return low + (entries_[low] < entry ? 1 : 0);
  }

  std::vector<Ranked> entries_;
  std::vector<Ranked> detours_;  // A heap of the unexpanded, nearest on top.
  Window window_ = Window::fixed(1);
  std::size_t capacity_ = 0;
  std::size_t size_ = 0;
  std::size_t cursor_ = 0;
  float bound_ = 0;
};

}  // namespace lvq
