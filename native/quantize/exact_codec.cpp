#include "quantize/exact_codec.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstring>

namespace lvq {
namespace {

constexpr std::size_t kHeaderBytes = 2;
constexpr std::uint32_t kRare = 7;  // The code of an exponent that is listed at the end.
constexpr std::size_t kGroup = 8;   // So many codes take three bytes.

// The second byte of the header counts a fraction's bytes. This value means one byte and then a
// code of three more bits, which are all the bits that a float16 has.
constexpr std::uint8_t kElevenBits = 5;
constexpr int kBelowEleven = 24 - 11;

std::uint32_t exponent_of(float value) { return std::bit_cast<std::uint32_t>(value) >> 23 & 0xff; }

// The sign, then the mantissa: 24 bits.
std::uint32_t fraction_of(float value) {
  const auto bits = std::bit_cast<std::uint32_t>(value);
  return (bits >> 8 & 0x800000) | (bits & 0x7fffff);
}

std::size_t code_bytes(std::size_t dim) { return (dim + kGroup - 1) / kGroup * 3; }

// Writes the three bits that `code` gives for each value, in order.
template <typename Code>
void write_codes(std::span<const float> vector, std::uint8_t* out, Code code) {
  for (std::size_t start = 0; start < vector.size(); start += kGroup, out += 3) {
    std::uint32_t group = 0;
    for (std::size_t i = 0; i < std::min(kGroup, vector.size() - start); ++i) {
      group |= code(vector[start + i]) << (3 * i);
    }
    std::memcpy(out, &group, 3);
  }
}

// The first of the kRare consecutive exponents that a sample of the values has most often.
std::uint32_t common_exponents(std::span<const float> vector) {
  std::array<std::uint32_t, 256 + kRare> counts{};
  for (std::size_t j = 0; j < vector.size(); j += 1 + vector.size() / 512) {
    counts[exponent_of(vector[j])]++;
  }
  std::uint32_t best = 0, most = 0, sum = 0;
  for (std::uint32_t low = 256; low-- > 0;) {
    sum += counts[low] - counts[low + kRare];
    if (sum > most) {
      most = sum;
      best = low;
    }
  }
  return best;
}

}  // namespace

void pack_exactly(std::span<const float> vector, std::vector<std::uint8_t>& out) {
  const std::size_t dim = vector.size();
  std::uint32_t used_bits = 1U << 23;
  for (const float value : vector) used_bits |= fraction_of(value);
  const int unused = std::countr_zero(used_bits);
  const bool is_eleven = unused >= kBelowEleven && unused < 16;
  const std::size_t kept = is_eleven ? 1 : 3 - unused / 8;
  const std::uint32_t low = common_exponents(vector);

  out.resize(kHeaderBytes + 2 * code_bytes(dim) + 4 * dim + 1);
  out[0] = static_cast<std::uint8_t>(low);
  out[1] = is_eleven ? kElevenBits : static_cast<std::uint8_t>(kept);
  std::uint8_t* exponents = &out[kHeaderBytes];
  std::uint8_t* next = exponents + code_bytes(dim);
  for (const float value : vector) {
    const std::uint32_t top = fraction_of(value) >> (8 * (3 - kept));
    std::memcpy(next, &top, sizeof(top));
    next += kept;
  }
  if (is_eleven) {
    write_codes(vector, next, [](float value) { return fraction_of(value) >> kBelowEleven & 7; });
    next += code_bytes(dim);
  }
  write_codes(vector, exponents, [&](float value) {
    const std::uint32_t code = std::min(exponent_of(value) - low, kRare);
    *next = static_cast<std::uint8_t>(exponent_of(value));
    next += code == kRare ? 1 : 0;
    return code;
  });
  out.resize(std::min<std::size_t>(next - out.data(), vector.size_bytes()));
  if (out.size() == vector.size_bytes()) std::memcpy(out.data(), vector.data(), out.size());
}

std::size_t usual_packed_size(std::span<const std::uint8_t> packed, std::size_t dim) {
  constexpr double kExponentBytes = 0.42;  // Three bits, and now and then a rare one's byte.
  const std::uint8_t kind = packed.size() < kHeaderBytes ? 0 : packed[1];
  const bool varies = packed.size() != 4 * dim && (kind == kElevenBits || (kind >= 1 && kind <= 3));
  if (!varies) return packed.size();
  const double fraction_bytes = kind == kElevenBits ? 11.0 / 8 : kind;
  return std::lround(static_cast<double>(dim) * (fraction_bytes + kExponentBytes));
}

bool unpack_exactly(std::span<const std::uint8_t> packed, std::span<float> out) {
  const std::size_t dim = out.size();
  if (packed.size() == out.size_bytes()) {
    std::memcpy(out.data(), packed.data(), packed.size());
    return true;
  }
  if (packed.size() < kHeaderBytes) return false;
  const std::uint32_t low = packed[0];
  const bool is_eleven = packed[1] == kElevenBits;
  const std::size_t kept = is_eleven ? 1 : packed[1];
  std::size_t rare = kHeaderBytes + (is_eleven ? 2 : 1) * code_bytes(dim) + kept * dim;
  if (kept < 1 || kept > 3 || packed.size() < rare) return false;

  // Each load takes the four bytes that end with the ones wanted, so none passes the end.
  const auto load = [](const std::uint8_t* end) {
    std::uint32_t word = 0;
    std::memcpy(&word, end - sizeof(word), sizeof(word));
    return word >> 8;
  };
  const std::uint32_t mask = 0xffffffU << (8 * (3 - kept));
  const std::uint8_t* codes = &packed[kHeaderBytes];
  const std::uint8_t* fractions = codes + code_bytes(dim);
  const std::uint8_t* last_bits = fractions + kept * dim;
  for (std::size_t start = 0; start < dim; start += kGroup) {
    std::uint32_t group = load(codes += 3);
    std::uint32_t lasts = is_eleven ? load(last_bits += 3) : 0;
    for (std::size_t j = start; j < std::min(dim, start + kGroup); ++j, group >>= 3, lasts >>= 3) {
      std::uint32_t exponent = low + (group & kRare);
      if ((group & kRare) == kRare) [[unlikely]] {
        if (rare == packed.size()) return false;
        exponent = packed[rare++];
      }
      const std::uint32_t fraction = (load(fractions += kept) & mask) | (lasts & 7) << kBelowEleven;
      out[j] = std::bit_cast<float>((fraction & 0x800000) << 8 | (exponent & 0xff) << 23 |
                                    (fraction & 0x7fffff));
    }
  }
  return rare == packed.size();
}

}  // namespace lvq
