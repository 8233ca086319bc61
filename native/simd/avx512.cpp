// AVX-512 with VNNI: dpbusd adds four byte products into an int32, with no saturation to avoid.
#ifdef LVQ_EMULATE_AVX512  // For tests on processors without it.
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#else
#include <immintrin.h>
#endif

#include "simd/kernels.h"
#include "simd/loops.h"

namespace lvq {
namespace {

// Compilers turn this into the usual shuffles.
template <typename Lane, typename Register>
Lane total(Register v) {
  Lane lanes[16];
  __builtin_memcpy(lanes, &v, sizeof(lanes));
  Lane sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int i = 0; i < 16; ++i) sum += lanes[i];
  return sum;
}

std::int32_t dot4(const std::int8_t* query, const std::uint8_t* row, std::size_t bytes) {
  const __m512i mask = _mm512_set1_epi8(15);
  __m512i low = _mm512_setzero_si512(), high = low;
  for (std::size_t at = 0; at < bytes; at += 64, query += 128) {
    const __m512i block = _mm512_loadu_si512(row + at);
    low = _mm512_dpbusd_epi32(low, _mm512_and_si512(block, mask), _mm512_loadu_si512(query));
    high = _mm512_dpbusd_epi32(high, _mm512_and_si512(_mm512_srli_epi16(block, 4), mask),
                               _mm512_loadu_si512(query + 64));
  }
  return total<std::int32_t>(_mm512_add_epi32(low, high));
}

std::int32_t dot8(const std::int8_t* query, const std::uint8_t* row, std::size_t bytes) {
  __m512i sum = _mm512_setzero_si512();
  for (std::size_t at = 0; at < bytes; at += 64) {
    sum = _mm512_dpbusd_epi32(sum, _mm512_loadu_si512(row + at), _mm512_loadu_si512(query + at));
  }
  return total<std::int32_t>(sum);
}

template <bool kDistance>
float float_sum(const float* query, const std::uint8_t* row, std::size_t bytes) {
  const auto* x = reinterpret_cast<const float*>(row);
  const auto add = [&](__m512 sum, std::size_t at) {
    const __m512 q = _mm512_loadu_ps(query + at);
    const __m512 v = _mm512_loadu_ps(x + at);
    const __m512 gap = _mm512_sub_ps(q, v);
    return kDistance ? _mm512_fmadd_ps(gap, gap, sum) : _mm512_fmadd_ps(q, v, sum);
  };
  const std::size_t width = bytes / sizeof(float);
  __m512 a = _mm512_setzero_ps(), b = a;
  std::size_t at = 0;
  for (; at + 32 <= width; at += 32) {
    a = add(a, at);
    b = add(b, at + 16);
  }
  if (at < width) a = add(a, at);
  return total<float>(_mm512_add_ps(a, b));
}

}  // namespace

const Kernels kAvx512Kernels = {
    .name = "avx512",
    .dots4 = score_picks<dot4>,
    .dots7 = score_picks<dot8>,
    .dots8 = score_picks<dot8>,
    .float_dots = score_picks<float_sum<false>>,
    .float_distances = score_picks<float_sum<true>>,
    .decode = decode,
    .two_level_dot = two_level_dot,
    .round_difference = round_difference,
#ifdef LVQ_EMULATE_AVX512
    .insert_keys = insert_keys,
    .sum_gaps = scalar_sum_gaps,
#else
    .insert_keys = avx2_insert_keys,
    .sum_gaps = avx2_sum_gaps,
#endif
    .crc32c = sse42_crc32c,
};

}  // namespace lvq
