#pragma once

#include <cstddef>
#include <cstdint>

#include "support/types.h"

namespace lvq {

// Bits per dimension of the two LVQ levels; {32, 0} is plain float32.
struct Encoding {
  std::uint8_t first_bits = 4;
  std::uint8_t second_bits = 8;

  [[nodiscard]] bool is_float() const { return first_bits == 32; }
  [[nodiscard]] bool is_supported() const {
    if (first_bits == 4) return second_bits == 0 || second_bits == 4 || second_bits == 8;
    if (first_bits == 8) return second_bits == 0 || second_bits == 8;
    return is_float() && second_bits == 0;
  }
};

// Float vectors inside the core are zero-padded to this width: whole Turbo blocks.
constexpr std::size_t padded_width(std::size_t dim) { return round_up(dim, 128); }

}  // namespace lvq
