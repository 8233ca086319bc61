// What the two NEON levels share. Everything here is static: see kernels.h.
#pragma once

#include <arm_neon.h>

#include "simd/fours.h"
#include "simd/kernels.h"
#include "simd/loops.h"

namespace lvq {

// kAdd(sum, codes, query) adds sixteen signed byte products into the lanes of sum. Two sums for
// each row keep enough products under way to hide their latency.
template <auto kAdd>
struct NeonProduct {
  struct Sum {
    int32x4_t first;
    int32x4_t second;
  };
  static void add_to(int32x4_t& sum, uint8x16_t codes, const std::int8_t* query) {
    sum = kAdd(sum, vreinterpretq_s8_u8(codes), vld1q_s8(query));
  }
  static void store(const Sum* sums, std::int32_t* out) {
    const auto whole = [&](int r) { return vaddq_s32(sums[r].first, sums[r].second); };
    vst1q_s32(out, vpaddq_s32(vpaddq_s32(whole(0), whole(1)), vpaddq_s32(whole(2), whole(3))));
  }
};

template <auto kAdd>
struct NeonNibbles : NeonProduct<kAdd> {
  using Base = NeonProduct<kAdd>;
  static constexpr std::size_t kQueryStep = 2;
  static void add(typename Base::Sum& sum, const std::uint8_t* codes, const std::int8_t* query) {
#pragma GCC unroll 4
    for (std::size_t at = 0; at < kBlockBytes; at += 16) {
      const uint8x16_t both = vld1q_u8(codes + at);
      Base::add_to(sum.first, vandq_u8(both, vdupq_n_u8(15)), query + at);
      Base::add_to(sum.second, vshrq_n_u8(both, 4), query + 64 + at);
    }
  }
};

// The products are signed, so with kFull each code is taken less 128.
template <auto kAdd, bool kFull>
struct NeonBytes : NeonProduct<kAdd> {
  using Base = NeonProduct<kAdd>;
  static constexpr std::size_t kQueryStep = 1;
  static void add(typename Base::Sum& sum, const std::uint8_t* codes, const std::int8_t* query) {
    const auto load = [&](std::size_t at) {
      return kFull ? veorq_u8(vld1q_u8(codes + at), vdupq_n_u8(128)) : vld1q_u8(codes + at);
    };
#pragma GCC unroll 2
    for (std::size_t at = 0; at < kBlockBytes; at += 32) {
      Base::add_to(sum.first, load(at), query + at);
      Base::add_to(sum.second, load(at + 16), query + at + 16);
    }
  }
};

template <auto kAdd>
static void neon_dots8(const std::int8_t* query, const Picks& picks, std::int32_t* out) {
  score_in_fours<NeonBytes<kAdd, true>>(query, picks, out);
  int32x4_t sum = vdupq_n_s32(0);
  for (std::size_t at = 0; at < picks.bytes; at += 16) {
    sum = kAdd(sum, vdupq_n_s8(1), vld1q_s8(query + at));
  }
  const std::int32_t shift = 128 * vaddvq_s32(sum);
  for (std::size_t i = 0; i < picks.count; ++i) out[i] += shift;
}

template <bool kDistance>
static float neon_float_sum(const float* query, const std::uint8_t* row, std::size_t bytes) {
  const auto* x = reinterpret_cast<const float*>(row);
  float32x4_t sums[4] = {};
  for (std::size_t at = 0; at < bytes / sizeof(float); at += 16) {
    for (std::size_t i = 0; i < 4; ++i) {
      const float32x4_t q = vld1q_f32(query + at + 4 * i);
      const float32x4_t v = vld1q_f32(x + at + 4 * i);
      const float32x4_t gap = vsubq_f32(q, v);
      sums[i] = kDistance ? vfmaq_f32(sums[i], gap, gap) : vfmaq_f32(sums[i], q, v);
    }
  }
  return vaddvq_f32(vaddq_f32(vaddq_f32(sums[0], sums[1]), vaddq_f32(sums[2], sums[3])));
}

// Sixteen bytes as four times four floats. A table look-up widens four in one step.
static inline float32x4_t neon_floats(uint8x16_t bytes, std::size_t quarter) {
  const uint32x4_t picks = {0xffffff00, 0xffffff01, 0xffffff02, 0xffffff03};
  const uint32x4_t moved = vaddq_u32(picks, vdupq_n_u32(static_cast<std::uint32_t>(4 * quarter)));
  return vcvtq_f32_u32(vreinterpretq_u32_u8(vqtbl1q_u8(bytes, vreinterpretq_u8_u32(moved))));
}

template <bool kTwoLevels>
static void neon_decode_nibbles(const Decoding& given, float* out) {
  const Decoding codes = given;
  const auto put = [&](std::size_t j, uint8x16_t first) {
    const uint8x16_t second = kTwoLevels ? vld1q_u8(codes.second + j) : first;
#pragma GCC unroll 4
    for (std::size_t i = 0; i < 4; ++i) {
      float32x4_t value = vaddq_f32(vld1q_f32(codes.mean + j + 4 * i), vdupq_n_f32(codes.base));
      value = vfmaq_n_f32(value, neon_floats(first, i), codes.step);
      if constexpr (kTwoLevels) value = vfmaq_n_f32(value, neon_floats(second, i), codes.fine_step);
      vst1q_f32(out + j + 4 * i, value);
    }
  };
  for (std::size_t start = 0; start < codes.width; start += 128) {
    for (std::size_t i = 0; i < 64; i += 16) {
      const uint8x16_t pairs = vld1q_u8(codes.first + start / 2 + i);
      put(start + i, vandq_u8(pairs, vdupq_n_u8(15)));
      put(start + 64 + i, vshrq_n_u8(pairs, 4));
    }
  }
}

static inline void neon_decode(const Decoding& codes, float* out) {
  if (codes.first_bits != 4 || codes.second_bits == 4) return decode(codes, out);
  (codes.second_bits == 8 ? neon_decode_nibbles<true> : neon_decode_nibbles<false>)(codes, out);
}

// A block's eight products per lane of each sum reach 8 * 4080 * kWideLimit, which fits int32.
static inline float neon_two_level_dot(const std::int16_t* query, const std::uint8_t* first,
                                       const std::uint8_t* second, std::size_t width) {
  float32x4_t total = vdupq_n_f32(0);
  for (std::size_t start = 0; start < width; start += 128) {
    int32x4_t sums[4] = {};
    const auto add = [&](std::size_t j, uint8x16_t coarse) {
      const uint8x16_t fine = vld1q_u8(second + j);
      const uint8x16_t weight = vdupq_n_u8(255);
      const int16x8_t codes[2] = {
          vreinterpretq_s16_u16(
              vmlal_u8(vmovl_u8(vget_low_u8(fine)), vget_low_u8(coarse), vget_low_u8(weight))),
          vreinterpretq_s16_u16(vmlal_high_u8(vmovl_high_u8(fine), coarse, weight))};
      for (std::size_t half = 0; half < 2; ++half) {
        const int16x8_t part = vld1q_s16(query + j + 8 * half);
        sums[2 * half] = vmlal_s16(sums[2 * half], vget_low_s16(codes[half]), vget_low_s16(part));
        sums[2 * half + 1] = vmlal_high_s16(sums[2 * half + 1], codes[half], part);
      }
    };
    for (std::size_t i = 0; i < 64; i += 16) {
      const uint8x16_t pairs = vld1q_u8(first + start / 2 + i);
      add(start + i, vandq_u8(pairs, vdupq_n_u8(15)));
      add(start + 64 + i, vshrq_n_u8(pairs, 4));
    }
    total = vaddq_f32(total, vaddq_f32(vcvtq_f32_s32(vaddq_s32(sums[0], sums[1])),
                                       vcvtq_f32_s32(vaddq_s32(sums[2], sums[3]))));
  }
  return vaddvq_f32(total);
}

static inline Rounded neon_round_difference(const float* x, const float* origin, float weight,
                                            std::size_t width, int limit, int zero,
                                            std::int8_t* codes) {
  const auto value = [&](std::size_t at) {
    return vfmsq_n_f32(vld1q_f32(x + at), vld1q_f32(origin + at), weight);
  };
  float32x4_t squares[4] = {};
  float32x4_t tops[4] = {};  // A NaN stays.
  for (std::size_t at = 0; at < width; at += 16) {
#pragma GCC unroll 4
    for (std::size_t i = 0; i < 4; ++i) {
      const float32x4_t v = value(at + 4 * i);
      squares[i] = vfmaq_f32(squares[i], v, v);
      tops[i] = vmaxq_f32(tops[i], vabsq_f32(v));
    }
  }
  const float squared_norm =
      vaddvq_f32(vaddq_f32(vaddq_f32(squares[0], squares[1]), vaddq_f32(squares[2], squares[3])));
  const float largest =
      vmaxvq_f32(vmaxq_f32(vmaxq_f32(tops[0], tops[1]), vmaxq_f32(tops[2], tops[3])));
  if (!is_roundable(largest)) {
    __builtin_memset(codes, zero, width);
    return {0, squared_norm, 0};
  }
  const float gain = static_cast<float>(limit) / largest;
  const auto levels = [&](std::size_t at) {  // Eight of them.
    const auto four = [&](std::size_t from) {
      return vreinterpretq_s16_s32(vcvtnq_s32_f32(vmulq_n_f32(value(from), gain)));
    };
    return vuzp1q_s16(four(at), four(at + 4));
  };
  int32x4_t sum = vdupq_n_s32(0);
  for (std::size_t at = 0; at < width; at += 16) {
    const int16x8_t low = levels(at);
    const int16x8_t high = levels(at + 8);
    sum = vpadalq_s16(sum, vaddq_s16(low, high));
    const int8x16_t bytes = vuzp1q_s8(vreinterpretq_s8_s16(low), vreinterpretq_s8_s16(high));
    vst1q_s8(codes + at, vaddq_s8(bytes, vdupq_n_s8(static_cast<std::int8_t>(zero))));
  }
  return {1 / gain, squared_norm, vaddvq_s32(sum)};
}

// As avx2_insert_keys(), two places at a time.
static inline void neon_insert_keys(std::uint64_t* sorted, std::size_t size,
                                    const std::uint64_t* keys, std::size_t count) {
  if (size > 64 * count) return insert_keys(sorted, size, keys, count);
  const auto both = [](std::uint64_t bits) { return vreinterpretq_f64_u64(vdupq_n_u64(bits)); };
  for (std::size_t i = 0; i < count; i += 4) {
    float64x2_t key[4];
    for (std::size_t j = 0; j < 4; ++j) key[j] = both(i + j < count ? keys[i + j] : kLastKey);
    const auto order = [&](int a, int b) {
      const float64x2_t low = vminq_f64(key[a], key[b]);
      key[b] = vmaxq_f64(key[a], key[b]);
      key[a] = low;
    };
    order(0, 1), order(2, 3), order(0, 2), order(1, 3), order(1, 2);
    float64x2_t back1 = both(0), back2 = back1, back3 = back1, back4 = back1;
    for (std::size_t at = 0; at < size + count; at += 2) {
      const float64x2_t own = vreinterpretq_f64_u64(vld1q_u64(sorted + at));
      back3 = back1;
      back1 = vextq_f64(back2, own, 1);
      const float64x2_t near = vminq_f64(vmaxq_f64(back1, key[0]), vmaxq_f64(back2, key[1]));
      const float64x2_t far = vminq_f64(vmaxq_f64(back3, key[2]), vmaxq_f64(back4, key[3]));
      vst1q_u64(sorted + at, vreinterpretq_u64_f64(vminq_f64(own, vminq_f64(near, far))));
      back4 = back2;
      back2 = own;
    }
  }
}

// Eight numbers take `bits` bytes, so every eight are picked out of one load in the same way.
static inline std::uint64_t neon_sum_gaps(const std::uint8_t* packed, std::size_t bits,
                                          std::uint64_t first, std::uint32_t* out) {
  if (bits > 16) return scalar_sum_gaps(packed, bits, first, out);
  uint8x16_t bytes[2];
  int32x4_t shifts[2];
  for (std::uint32_t half = 0; half < 2; ++half) {
    const uint32x4_t numbers = vaddq_u32(uint32x4_t{0, 1, 2, 3}, vdupq_n_u32(4 * half));
    const uint32x4_t starts = vmulq_n_u32(numbers, static_cast<std::uint32_t>(bits));
    bytes[half] = vreinterpretq_u8_u32(
        vmlaq_n_u32(vdupq_n_u32(0x03020100), vshrq_n_u32(starts, 3), 0x01010101));
    shifts[half] = vnegq_s32(vreinterpretq_s32_u32(vandq_u32(starts, vdupq_n_u32(7))));
  }
  const uint32x4_t mask = vdupq_n_u32((1U << bits) - 1);
  const uint32x4_t zeros = vdupq_n_u32(0);
  uint32x4_t last = vdupq_n_u32(static_cast<std::uint32_t>(first - 1));
  for (std::size_t i = 0; i < kGaps; i += 8, packed += bits) {
    const uint8x16_t eight = vld1q_u8(packed);
    for (std::size_t half = 0; half < 2; ++half) {
      const uint32x4_t gaps =
          vshlq_u32(vreinterpretq_u32_u8(vqtbl1q_u8(eight, bytes[half])), shifts[half]);
      uint32x4_t sums = vaddq_u32(vandq_u32(gaps, mask), vdupq_n_u32(1));
      sums = vaddq_u32(sums, vextq_u32(zeros, sums, 3));
      sums = vaddq_u32(sums, vextq_u32(zeros, sums, 2));
      vst1q_u32(out + i + 4 * half, vaddq_u32(last, sums));
      last = vaddq_u32(last, vdupq_laneq_u32(sums, 3));
    }
  }
  return first + static_cast<std::uint32_t>(out[kGaps - 1] - first) + 1;
}

template <auto kAdd>
static constexpr Kernels neon_kernels(const char* name, decltype(Kernels::crc32c) crc32c) {
  return {
      .name = name,
      .dots4 = score_in_fours<NeonNibbles<kAdd>>,
      .dots7 = score_in_fours<NeonBytes<kAdd, false>>,
      .dots8 = neon_dots8<kAdd>,
      .float_dots = score_picks<neon_float_sum<false>>,
      .float_distances = score_picks<neon_float_sum<true>>,
      .decode = neon_decode,
      .two_level_dot = neon_two_level_dot,
      .round_difference = neon_round_difference,
      .insert_keys = neon_insert_keys,
      .sum_gaps = neon_sum_gaps,
      .crc32c = crc32c,
  };
}

}  // namespace lvq
