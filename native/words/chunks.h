// Remembers the terms of each run of text between spaces, so that the analyser sees it only once.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "words/string_table.h"

namespace lvq {

inline constexpr std::size_t kMostCachedBytes = std::size_t{8} << 20;

// Texts as the numbers of their chunks, and their runs of unspaced letters. It is good until the
// cache next splits any.
struct SplitTexts {
  struct End {
    std::size_t chunks = 0;
    std::size_t runs = 0;
  };

  std::vector<std::uint32_t> chunks;
  std::string runs;       // See letters.h.
  std::vector<End> ends;  // Of each text's.
  std::string unknown;    // The chunks whose terms must be taught, a line each.
  std::uint64_t generation = 0;
};

class ChunkCache {
 public:
  SplitTexts split(std::span<const std::string_view> texts);

  // Takes a line of terms, parted by spaces, for each unknown chunk. False if `texts` is too old.
  bool teach(const SplitTexts& texts, std::string_view lines, StringTable& terms);

  [[nodiscard]] bool is_unused() const { return generation_ == 0; }
  [[nodiscard]] std::span<const std::uint32_t> terms_of(std::uint32_t chunk) const {
    return {terms_.data() + ends_[chunk], terms_.data() + ends_[chunk + 1]};
  }

 private:
  StringTable chunks_;
  std::vector<std::size_t> ends_{0};  // Of each taught chunk's terms.
  std::vector<std::uint32_t> terms_;
  std::uint64_t generation_ = 0;
};

}  // namespace lvq
