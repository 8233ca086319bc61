// Packs a float32 vector without loss, into about 0.85 of its size; docs/format.md gives the bytes.
//
// The values of one embedding have few different exponents, so three bits name most of them. Low
// bits that are zero throughout are left out: values with float16's digits take 14 bits each.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace lvq {

// Replaces `out`. A vector that would not shrink becomes its plain bytes.
void pack_exactly(std::span<const float> vector, std::vector<std::uint8_t>& out);

// The size that vectors packed like this one have on average. Its own, if that does not vary.
[[nodiscard]] std::size_t usual_packed_size(std::span<const std::uint8_t> packed, std::size_t dim);

// False if the bytes are not a vector of that length.
[[nodiscard]] bool unpack_exactly(std::span<const std::uint8_t> packed, std::span<float> out);

}  // namespace lvq
