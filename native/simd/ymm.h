// What the two levels with 256-bit registers share. Everything here is static: see kernels.h.
#pragma once

#include <immintrin.h>

#include <cstdint>

namespace lvq {

static inline __m256i load(const void* at) {
  return _mm256_loadu_si256(static_cast<const __m256i*>(at));
}
static inline __m256i low_nibbles(__m256i v) { return _mm256_and_si256(v, _mm256_set1_epi8(15)); }
static inline __m256i high_nibbles(__m256i v) { return low_nibbles(_mm256_srli_epi16(v, 4)); }

// Writes the sum of each one's 32-bit lanes.
static inline void store_totals(__m256i a, __m256i b, __m256i c, __m256i d, std::int32_t* out) {
  const __m256i halves = _mm256_hadd_epi32(_mm256_hadd_epi32(a, b), _mm256_hadd_epi32(c, d));
  const __m128i totals =
      _mm_add_epi32(_mm256_castsi256_si128(halves), _mm256_extracti128_si256(halves, 1));
  _mm_storeu_si128(reinterpret_cast<__m128i*>(out), totals);
}

}  // namespace lvq
