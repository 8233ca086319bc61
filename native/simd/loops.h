// Loops that the compiler vectorises well, compiled anew by each instruction set's file.
// Everything here is static: see kernels.h.
#pragma once

#include <cstddef>
#include <cstdint>

#include "simd/kernels.h"
#include "support/prefetch.h"

namespace lvq {

// out[i] = kScore(query, row i, bytes), with prefetching.
template <auto kScore, typename Query, typename Result>
static void score_picks(const Query* query, const Picks& given, Result* out) {
  const Picks picks = given;  // A local copy cannot alias `out`.
  const auto row = [&](std::size_t i) { return picks.base + picks.rows[i] * picks.stride; };
  std::size_t fetch = picks.fetch_begin;
  // Any surplus goes first, so that a caller can get the stream started.
  for (; fetch + picks.count < picks.fetch_end; ++fetch) prefetch(row(fetch), picks.stride);
  for (std::size_t i = 0; i < picks.count; ++i, ++fetch) {
    if (fetch < picks.fetch_end) prefetch(row(fetch), picks.stride);
    out[i] = kScore(query, row(i), picks.bytes);
  }
}

// The code of dimension 128 * block + 64 * half + i.
template <int kBits>
static inline float code_at(const std::uint8_t* codes, std::size_t block, std::size_t half,
                            std::size_t i) {
  if constexpr (kBits == 8) return codes[128 * block + 64 * half + i];
  if constexpr (kBits == 4) return static_cast<float>((codes[64 * block + i] >> (4 * half)) & 15);
  return 0;
}

template <int kFirst, int kSecond>
static void decode_as(const Decoding& given, float* __restrict out) {
  const Decoding codes = given;
  for (std::size_t block = 0; block < codes.width / 128; ++block) {
#pragma GCC unroll 2
    for (std::size_t half = 0; half < 2; ++half) {
      const std::size_t start = 128 * block + 64 * half;
      for (std::size_t i = 0; i < 64; ++i) {
        float value = codes.base + codes.step * code_at<kFirst>(codes.first, block, half, i);
        if constexpr (kSecond != 0) {
          value += codes.fine_step * code_at<kSecond>(codes.second, block, half, i);
        }
        out[start + i] = value + codes.mean[start + i];
      }
    }
  }
}

static inline void decode(const Decoding& codes, float* out) {
  if (codes.first_bits == 8) {
    (codes.second_bits == 8 ? decode_as<8, 8> : decode_as<8, 0>)(codes, out);
  } else if (codes.second_bits == 8) {
    decode_as<4, 8>(codes, out);
  } else {
    (codes.second_bits == 4 ? decode_as<4, 4> : decode_as<4, 0>)(codes, out);
  }
}

static inline float two_level_dot(const std::int16_t* query, const std::uint8_t* first,
                                  const std::uint8_t* second, std::size_t width) {
  float sums[16] = {};
  for (std::size_t start = 0; start < width; start += 128) {
    std::int32_t parts[16] = {};
    for (std::size_t low = start; low < start + 64; low += 16) {
      for (std::size_t i = 0; i < 16; ++i) {
        const int pair = first[low - start / 2 + i];
        parts[i] += query[low + i] * (255 * (pair & 15) + second[low + i]) +
                    query[low + 64 + i] * (255 * (pair >> 4) + second[low + 64 + i]);
      }
    }
    for (std::size_t i = 0; i < 16; ++i) sums[i] += static_cast<float>(parts[i]);
  }
  float sum = 0;
  for (const float part : sums) sum += part;
  return sum;
}

static inline void insert_keys(std::uint64_t* sorted, std::size_t size, const std::uint64_t* keys,
                               std::size_t count) {
  for (std::size_t i = 0; i < count; ++i, ++size) {
    std::size_t place = 0;  // A binary search without branches to mispredict.
    for (std::size_t length = size + 1; length > 1; length -= length / 2) {
      place += sorted[place + length / 2 - 1] < keys[i] ? length / 2 : 0;
    }
    __builtin_memmove(sorted + place + 1, sorted + place, (size - place) * sizeof(*sorted));
    sorted[place] = keys[i];
  }
}

// False if there is nothing to round, or the values are not finite.
static inline bool is_roundable(float largest) { return largest > 1e-30F && largest < 1e30F; }

static inline Rounded round_difference(const float* x, const float* origin, float weight,
                                       std::size_t width, int limit, int zero,
                                       std::int8_t* __restrict codes) {
  std::int32_t largest_bits = 0;  // Magnitudes order as their bits do, and integer max vectorises.
  float squared_norm = 0;
#pragma omp simd reduction(max : largest_bits) reduction(+ : squared_norm)
  for (std::size_t j = 0; j < width; ++j) {
    const float value = x[j] - weight * origin[j];
    const std::int32_t bits = __builtin_bit_cast(std::int32_t, value) & 0x7fffffff;
    largest_bits = bits > largest_bits ? bits : largest_bits;
    squared_norm += value * value;
  }
  const auto largest = __builtin_bit_cast(float, largest_bits);
  if (!is_roundable(largest)) {
    __builtin_memset(codes, zero, width);
    return {0, squared_norm, 0};
  }
  const float gain = static_cast<float>(limit) / largest;
  std::int32_t sum = 0;
  for (std::size_t j = 0; j < width; ++j) {
    // Shifted positive, so that truncation rounds to nearest.
    const auto code = static_cast<std::int32_t>((x[j] - weight * origin[j]) * gain + 128.5F) - 128;
    sum += code;
    codes[j] = static_cast<std::int8_t>(code + zero);
  }
  return {1 / gain, squared_norm, sum};
}

}  // namespace lvq
