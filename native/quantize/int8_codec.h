// Rounds a float32 vector to a byte a value; docs/format.md gives the bytes.
//
// The few largest values are kept exactly, since many models have components that dwarf the rest.
// The next largest sets the scale of the others, and so is exact too. Packing what was unpacked
// therefore changes nothing.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace lvq {

// Replaces `out`. The values must be finite. A vector too short to gain is packed exactly.
void pack_int8(std::span<const float> vector, std::vector<std::uint8_t>& out);

// Reads what pack_int8 or pack_exactly wrote. False if the bytes are not a vector of that length.
[[nodiscard]] bool unpack_vector(std::span<const std::uint8_t> packed, std::span<float> out);

}  // namespace lvq
