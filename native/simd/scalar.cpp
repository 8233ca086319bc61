// The portable kernels, and the reference for every other level.
#include <array>

#include "simd/kernels.h"
#include "simd/loops.h"

namespace lvq {
namespace {

std::int32_t dot4(const std::int8_t* query, const std::uint8_t* row, std::size_t bytes) {
  std::int32_t sum = 0;
  for (std::size_t at = 0; at < bytes; at += 64, query += 128) {
    for (std::size_t i = 0; i < 64; ++i) {
      sum += query[i] * (row[at + i] & 15) + query[64 + i] * (row[at + i] >> 4);
    }
  }
  return sum;
}

std::int32_t dot8(const std::int8_t* query, const std::uint8_t* row, std::size_t bytes) {
  std::int32_t sum = 0;
  for (std::size_t i = 0; i < bytes; ++i) sum += query[i] * row[i];
  return sum;
}

template <bool kDistance>
float float_sum(const float* query, const std::uint8_t* row, std::size_t bytes) {
  const auto* x = reinterpret_cast<const float*>(row);
  float sum = 0;
#pragma omp simd reduction(+ : sum)
  for (std::size_t i = 0; i < bytes / sizeof(float); ++i) {
    sum += kDistance ? (query[i] - x[i]) * (query[i] - x[i]) : query[i] * x[i];
  }
  return sum;
}

// kCrcTables[n][b] is the remainder of byte b followed by n zero bytes.
constexpr auto kCrcTables = [] {
  std::array<std::array<std::uint32_t, 256>, 8> tables{};
  for (std::uint32_t byte = 0; byte < 256; ++byte) {
    std::uint32_t crc = byte;
    for (auto& table : tables) {
      for (int bit = 0; bit < 8; ++bit) crc = (crc >> 1) ^ ((crc & 1) * 0x82f63b78U);
      table[byte] = crc;
    }
  }
  return tables;
}();

}  // namespace

std::uint32_t table_crc32c(std::uint32_t crc, const std::uint8_t* data, std::size_t bytes) {
  crc = ~crc;
  for (; bytes >= 8; data += 8, bytes -= 8) {
    const std::uint64_t carried = crc;
    crc = 0;
    for (int i = 0; i < 8; ++i) crc ^= kCrcTables[7 - i][(data[i] ^ (carried >> (8 * i))) & 255];
  }
  for (; bytes > 0; ++data, --bytes) crc = (crc >> 8) ^ kCrcTables[0][(crc ^ *data) & 255];
  return ~crc;
}

std::uint64_t scalar_sum_gaps(const std::uint8_t* packed, std::size_t bits, std::uint64_t first,
                              std::uint32_t* out) {
  const std::uint64_t mask = (std::uint64_t{1} << bits) - 1;
  for (std::size_t i = 0, bit = 0; i < kGaps; ++i, bit += bits) {
    std::uint64_t word = 0;
    __builtin_memcpy(&word, packed + bit / 8, sizeof(word));
    first += (word >> (bit % 8) & mask) + 1;
    out[i] = static_cast<std::uint32_t>(first - 1);
  }
  return first;
}

const Kernels kScalarKernels = {
    .name = "scalar",
    .dots4 = score_picks<dot4>,
    .dots7 = score_picks<dot8>,
    .dots8 = score_picks<dot8>,
    .float_dots = score_picks<float_sum<false>>,
    .float_distances = score_picks<float_sum<true>>,
    .decode = decode,
    .two_level_dot = two_level_dot,
    .round_difference = round_difference,
    .insert_keys = insert_keys,
    .sum_gaps = scalar_sum_gaps,
    .crc32c = table_crc32c,
};

}  // namespace lvq
