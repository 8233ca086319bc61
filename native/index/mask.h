// The slots a filter lets through. It borrows its memory.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>

#include "support/types.h"

namespace lvq {

class Mask {
 public:
  // A nonzero byte for each. Slots past the end are excluded.
  explicit Mask(std::span<const std::uint8_t> bytes) : bytes_(bytes) {
    // Byte-wide sums vectorise far better than wide ones.
    for (std::size_t start = 0; start < bytes.size(); start += 240) {
      std::uint8_t part = 0;
      const std::size_t end = std::min(bytes.size(), start + 240);
      for (std::size_t i = start; i < end; ++i) part += bytes[i] != 0 ? 1 : 0;
      count_ += part;
    }
  }

  // In ascending order. With few, nothing then costs in proportion to the index.
  explicit Mask(std::span<const Slot> listed) : listed_(listed), count_(listed.size()) {}

  [[nodiscard]] bool has(Slot slot) const {
    return slot < bytes_.size() ? bytes_[slot] != 0 : std::ranges::binary_search(listed_, slot);
  }
  [[nodiscard]] std::size_t count() const { return count_; }

  // Calls visit(slot, passes) in order, for every slot below `end` that passes and for some that
  // do not: a caller can then avoid a branch that is hard to predict.
  template <typename Visit>
  void for_each(std::size_t end, Visit visit) const {
    for (const Slot slot : listed_) {
      if (slot < end) visit(slot, true);
    }
    constexpr std::size_t kWord = sizeof(std::uint64_t);
    end = std::min(end, bytes_.size());
    for (std::size_t start = 0; start < end; start += kWord) {
      std::uint64_t word = 1;
      if (start + kWord <= end) std::memcpy(&word, &bytes_[start], kWord);
      if (word == 0) continue;
      for (auto slot = static_cast<Slot>(start); slot < std::min(start + kWord, end); ++slot) {
        visit(slot, bytes_[slot] != 0);
      }
    }
  }

 private:
  std::span<const std::uint8_t> bytes_;  // One of the two is empty.
  std::span<const Slot> listed_;
  std::size_t count_ = 0;
};

// As Mask::for_each. Without a mask, every slot passes.
template <typename Visit>
void for_each_slot(const Mask* mask, std::size_t end, Visit visit) {
  if (mask != nullptr) {
    mask->for_each(end, visit);
  } else {
    for (Slot slot = 0; slot < end; ++slot) visit(slot, true);
  }
}

}  // namespace lvq
