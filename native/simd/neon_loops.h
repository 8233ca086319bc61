// What the two NEON levels share. Everything here is static: see kernels.h.
#pragma once

#include <arm_neon.h>

#include "simd/kernels.h"
#include "simd/loops.h"

namespace lvq {

// kAdd(sum, codes, query) adds sixteen signed byte products into the lanes of sum.
template <auto kAdd>
static std::int32_t neon_dot4(const std::int8_t* query, const std::uint8_t* row,
                              std::size_t bytes) {
  int32x4_t low = vdupq_n_s32(0), high = low;
  for (std::size_t at = 0; at < bytes; at += 64, query += 128) {
    for (std::size_t i = 0; i < 64; i += 16) {
      const uint8x16_t codes = vld1q_u8(row + at + i);
      low = kAdd(low, vreinterpretq_s8_u8(vandq_u8(codes, vdupq_n_u8(15))), vld1q_s8(query + i));
      high = kAdd(high, vreinterpretq_s8_u8(vshrq_n_u8(codes, 4)), vld1q_s8(query + 64 + i));
    }
  }
  return vaddvq_s32(vaddq_s32(low, high));
}

template <auto kAdd>
static std::int32_t neon_dot7(const std::int8_t* query, const std::uint8_t* row,
                              std::size_t bytes) {
  int32x4_t a = vdupq_n_s32(0), b = a;
  for (std::size_t at = 0; at < bytes; at += 32) {
    a = kAdd(a, vreinterpretq_s8_u8(vld1q_u8(row + at)), vld1q_s8(query + at));
    b = kAdd(b, vreinterpretq_s8_u8(vld1q_u8(row + at + 16)), vld1q_s8(query + at + 16));
  }
  return vaddvq_s32(vaddq_s32(a, b));
}

// The products are signed, so a code is taken as (code - 128) + 128.
template <auto kAdd>
static std::int32_t neon_dot8(const std::int8_t* query, const std::uint8_t* row,
                              std::size_t bytes) {
  int32x4_t sum = vdupq_n_s32(0), query_sum = sum;
  for (std::size_t at = 0; at < bytes; at += 16) {
    const int8x16_t q = vld1q_s8(query + at);
    sum = kAdd(sum, vreinterpretq_s8_u8(veorq_u8(vld1q_u8(row + at), vdupq_n_u8(128))), q);
    query_sum = kAdd(query_sum, vdupq_n_s8(1), q);
  }
  return vaddvq_s32(sum) + 128 * vaddvq_s32(query_sum);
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

template <auto kAdd>
static constexpr Kernels neon_kernels(const char* name) {
  return {
      .name = name,
      .dots4 = score_picks<neon_dot4<kAdd>>,
      .dots7 = score_picks<neon_dot7<kAdd>>,
      .dots8 = score_picks<neon_dot8<kAdd>>,
      .float_dots = score_picks<neon_float_sum<false>>,
      .float_distances = score_picks<neon_float_sum<true>>,
      .decode = decode,
      .two_level_dot = two_level_dot,
      .round_difference = round_difference,
      .insert_keys = insert_keys,
      .sum_gaps = scalar_sum_gaps,
      .crc32c = table_crc32c,
  };
}

}  // namespace lvq
