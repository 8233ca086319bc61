// The documents that have one term, compressed; docs/format.md gives the bytes.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "words/bytes.h"

namespace lvq {

// A text's number. Numbers ascend with the records' keys.
using Doc = std::uint32_t;
using Lengths = std::span<const std::uint32_t>;  // In terms, by document.

inline constexpr Doc kNoDoc = ~Doc{0};
inline constexpr std::size_t kPostingsPerBlock = 128;

struct Posting {
  Doc doc;
  std::uint32_t count;
};

// Bounds the scores of some postings, whatever the average length comes to be.
struct Peak {
  static constexpr std::uint16_t kMost = 0xFFFF;

  void take_in(Peak other) {
    most_count = std::max(most_count, other.most_count);
    least_ratio = std::min(least_ratio, other.least_ratio);
  }

  std::uint16_t most_count = 0;       // kMost stands for any greater count.
  std::uint16_t least_ratio = kMost;  // Of a document's length to its count, rounded down.
};

struct Skip {
  Doc last;
  std::uint32_t end;  // Of the block's bytes.
  Peak peak;
};
static_assert(sizeof(Skip) == 12);

// Whole blocks, bit-packed, with a Skip for each; then the rest as varints. It borrows its memory.
struct PostingList {
  // Of the bytes that encode() gave. Throws LateDamageError.
  static PostingList of(std::string_view bytes, std::uint64_t size);

  // Of the whole blocks alone.
  [[nodiscard]] PostingList without_rest() const {
    return {size - size % kPostingsPerBlock, skips, blocks, {}};
  }
  // The first document after the whole blocks.
  [[nodiscard]] Doc end_of_blocks() const;
  // Appends the bytes of this list, which has no rest, followed by more postings.
  void encode(std::span<const Posting> postings, Lengths lengths, std::string& out) const;

  std::size_t size = 0;
  std::string_view skips;
  std::string_view blocks;
  std::string_view rest;
};

class GrowingList {
 public:
  // The document must follow all that are here.
  void add(Posting posting, Lengths lengths);
  [[nodiscard]] PostingList view() const;

 private:
  struct Packed {
    std::string skips;
    std::string blocks;
  };

  std::string rest_;
  std::unique_ptr<Packed> packed_;  // Most terms are too rare to need it.
  std::uint32_t size_ = 0;
  Doc next_ = 0;
};

// Walks a list forwards. Whatever its bytes, it gives only documents that have a length, in
// ascending order, or throws LateDamageError.
class Cursor {
 public:
  Cursor(const PostingList& list, Lengths lengths);

  // It needs a seek() first. Past the end, the document is kNoDoc.
  [[nodiscard]] Doc doc() const { return docs_[at_]; }

  // How often the document has the term. No later call may ask for an earlier one. Within a block
  // it does not branch, so a processor overlaps many calls.
  std::uint32_t count_in(Doc target) {
    if (target >= block_end_) load_block_with(target);
    std::size_t at = 0;
    for (std::size_t half = kPostingsPerBlock / 2; half != 0; half /= 2) {
      at += half * static_cast<std::size_t>(docs_[at + half - 1] < target);
    }
    return count_at(at) * static_cast<std::uint32_t>(docs_[at] == target);
  }

  // Moves to the first document at or past the target, unless it is past that already.
  void seek(Doc target) {
    if (target >= block_end_) load_block_with(target);
    while (docs_[at_ + kStride] < target) at_ += kStride;
    while (docs_[at_] < target) ++at_;
  }

  // Calls visit(posting) for those in [from, to).
  template <typename Visit>
  void for_each(Doc from, Doc to, Visit visit) {
    for (seek(from); doc() < to; seek(std::min(to, block_end_))) {
      std::size_t at = at_;
      for (; docs_[at] < to; ++at) visit(Posting{docs_[at], count_at(at)});
      at_ = at;
    }
  }

  // Bounds the postings in [from, to) without unpacking any. `from` may not go back.
  Peak peak(Doc from, Doc to);

 private:
  static constexpr std::size_t kStride = 8;

  [[nodiscard]] std::uint32_t count_at(std::size_t at) const {
    const std::size_t bit = at * count_bits_;
    const auto word = raw_at<std::uint64_t>(&counts_[bit / 8]) >> (bit % 8);
    return static_cast<std::uint32_t>(word & ((std::uint64_t{1} << count_bits_) - 1)) + 1;
  }
  [[nodiscard]] Skip skip(std::size_t block) const {
    return raw_at<Skip>(list_.skips.data() + block * sizeof(Skip));
  }
  [[nodiscard]] std::uint64_t start_of(std::size_t block) const {
    return block == 0 ? 0 : std::uint64_t{skip(block - 1).last} + 1;
  }
  void load_block_with(Doc target);
  void load_block();
  void load_rest();

  PostingList list_;
  Lengths lengths_;
  std::size_t blocks_;     // Their number is also the rest's.
  std::size_t block_ = 0;  // No earlier one is wanted again.
  Doc block_end_ = 0;      // Past what is unpacked.
  std::size_t at_ = 0;
  std::size_t count_bits_ = 0;
  Peak rest_peak_;
  bool knows_rest_peak_ = false;
  std::array<Doc, kPostingsPerBlock + kStride + 1> docs_{};  // Padded with kNoDoc.
  std::array<char, 4 * kPostingsPerBlock + 16> counts_{};    // Each less one, still packed.
};

}  // namespace lvq
