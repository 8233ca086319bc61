// AVX2 with FMA. maddubs adds two byte products into a saturating int16, which shapes each kernel.
#include <immintrin.h>

#include "simd/kernels.h"
#include "simd/loops.h"

namespace lvq {
namespace {

__m256i load(const void* at) { return _mm256_loadu_si256(static_cast<const __m256i*>(at)); }
__m256i low_nibbles(__m256i v) { return _mm256_and_si256(v, _mm256_set1_epi8(15)); }
__m256i high_nibbles(__m256i v) { return low_nibbles(_mm256_srli_epi16(v, 4)); }

__m256i products(__m256i codes, const std::int8_t* query) {
  return _mm256_maddubs_epi16(codes, load(query));
}

__m256i accumulate(__m256i sum, __m256i pairs, std::int16_t weight = 1) {
  return _mm256_add_epi32(sum, _mm256_madd_epi16(pairs, _mm256_set1_epi16(weight)));
}

std::int32_t total(__m256i v) {
  __m128i sum = _mm_add_epi32(_mm256_castsi256_si128(v), _mm256_extracti128_si256(v, 1));
  sum = _mm_add_epi32(sum, _mm_unpackhi_epi64(sum, sum));
  return _mm_cvtsi128_si32(_mm_add_epi32(sum, _mm_shuffle_epi32(sum, 1)));
}

float total(__m256 v) {
  __m128 sum = _mm_add_ps(_mm256_castps256_ps128(v), _mm256_extractf128_ps(v, 1));
  sum = _mm_add_ps(sum, _mm_movehl_ps(sum, sum));
  return _mm_cvtss_f32(_mm_add_ss(sum, _mm_movehdup_ps(sum)));
}

std::int32_t dot2(const std::int8_t* query, const std::uint8_t* row, std::size_t bytes,
                  const std::uint8_t* ahead) {
  __m256i sum = _mm256_setzero_si256();
  for (std::size_t at = 0; at < bytes; at += 32, query += 128) {
    if (at % 64 == 0) prefetch_line(ahead + at);
    const auto part = [&, block = load(row + at)](int i) {
      const __m256i codes = _mm256_and_si256(_mm256_srli_epi16(block, 2 * i), _mm256_set1_epi8(3));
      return products(codes, query + std::ptrdiff_t{32} * i);
    };
    sum = accumulate(sum, _mm256_add_epi16(_mm256_add_epi16(part(0), part(1)),
                                           _mm256_add_epi16(part(2), part(3))));
  }
  return total(sum);
}

// A block's eight nibble products per lane reach 8 * 15 * 127, which fits int16.
std::int32_t dot4(const std::int8_t* query, const std::uint8_t* row, std::size_t bytes,
                  const std::uint8_t* ahead) {
  __m256i sum = _mm256_setzero_si256();
  for (std::size_t at = 0; at < bytes; at += 64, query += 128) {
    prefetch_line(ahead + at);
    const __m256i a = load(row + at);
    const __m256i b = load(row + at + 32);
    const __m256i low =
        _mm256_add_epi16(products(low_nibbles(a), query), products(low_nibbles(b), query + 32));
    const __m256i high = _mm256_add_epi16(products(high_nibbles(a), query + 64),
                                          products(high_nibbles(b), query + 96));
    sum = accumulate(sum, _mm256_add_epi16(low, high));
  }
  return total(sum);
}

std::int32_t dot7(const std::int8_t* query, const std::uint8_t* row, std::size_t bytes) {
  __m256i sum = _mm256_setzero_si256();
  for (std::size_t at = 0; at < bytes; at += 64) {
    sum = accumulate(sum, products(load(row + at), query + at));
    sum = accumulate(sum, products(load(row + at + 32), query + at + 32));
  }
  return total(sum);
}

// Full bytes would saturate, so each is taken as 16 * high + low.
std::int32_t dot8(const std::int8_t* query, const std::uint8_t* row, std::size_t bytes) {
  __m256i sum = _mm256_setzero_si256();
  for (std::size_t at = 0; at < bytes; at += 64, query += 64) {
    const __m256i a = load(row + at);
    const __m256i b = load(row + at + 32);
    const __m256i low =
        _mm256_add_epi16(products(low_nibbles(a), query), products(low_nibbles(b), query + 32));
    const __m256i high =
        _mm256_add_epi16(products(high_nibbles(a), query), products(high_nibbles(b), query + 32));
    sum = accumulate(accumulate(sum, low), high, 16);
  }
  return total(sum);
}

template <bool kDistance>
float float_sum(const float* query, const std::uint8_t* row, std::size_t bytes) {
  const auto* x = reinterpret_cast<const float*>(row);
  const auto add = [&](__m256 sum, std::size_t at) {
    const __m256 q = _mm256_loadu_ps(query + at);
    const __m256 v = _mm256_loadu_ps(x + at);
    const __m256 gap = _mm256_sub_ps(q, v);
    return kDistance ? _mm256_fmadd_ps(gap, gap, sum) : _mm256_fmadd_ps(q, v, sum);
  };
  const std::size_t width = bytes / sizeof(float);
  __m256 a = _mm256_setzero_ps(), b = a, c = a, d = a;
  std::size_t at = 0;
  for (; at + 32 <= width; at += 32) {
    a = add(a, at);
    b = add(b, at + 8);
    c = add(c, at + 16);
    d = add(d, at + 24);
  }
  if (at < width) {
    a = add(a, at);
    b = add(b, at + 8);
  }
  return total(_mm256_add_ps(_mm256_add_ps(a, b), _mm256_add_ps(c, d)));
}

// The default encoding. The compiler's version spends its time on shuffles.
void decode_in_lanes(const Decoding& given, float* out) {
  if (given.first_bits != 4 || given.second_bits != 8) return decode(given, out);
  const Decoding codes = given;
  const auto widen = [](const std::uint8_t* at) {
    return _mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(at)));
  };
  const auto put = [&](std::size_t j, __m256i first) {
    __m256 value = _mm256_fmadd_ps(_mm256_set1_ps(codes.step), _mm256_cvtepi32_ps(first),
                                   _mm256_set1_ps(codes.base));
    value = _mm256_fmadd_ps(_mm256_set1_ps(codes.fine_step),
                            _mm256_cvtepi32_ps(widen(codes.second + j)), value);
    _mm256_storeu_ps(out + j, _mm256_add_ps(value, _mm256_loadu_ps(codes.mean + j)));
  };
  for (std::size_t start = 0; start < codes.width; start += 128) {
    for (std::size_t i = 0; i < 64; i += 8) {
      const __m256i pairs = widen(codes.first + start / 2 + i);
      put(start + i, _mm256_and_si256(pairs, _mm256_set1_epi32(15)));
      put(start + 64 + i, _mm256_srli_epi32(pairs, 4));
    }
  }
}

// Pruning spends much of its time here, and the compiler's version is half as fast.
Rounded round_in_lanes(const float* x, const float* origin, float weight, std::size_t width,
                       int limit, int zero, std::int8_t* codes) {
  const auto value = [&, weights = _mm256_set1_ps(weight)](std::size_t at) {
    return _mm256_fnmadd_ps(weights, _mm256_loadu_ps(origin + at), _mm256_loadu_ps(x + at));
  };
  __m256 squares[4] = {};
  __m256i largest_bits = _mm256_setzero_si256();
  for (std::size_t at = 0; at < width; at += 32) {
    for (std::size_t i = 0; i < 4; ++i) {
      const __m256 v = value(at + 8 * i);
      squares[i] = _mm256_fmadd_ps(v, v, squares[i]);
      const __m256i bits = _mm256_and_si256(_mm256_castps_si256(v), _mm256_set1_epi32(0x7fffffff));
      largest_bits = _mm256_max_epi32(largest_bits, bits);
    }
  }
  const float squared_norm = total(
      _mm256_add_ps(_mm256_add_ps(squares[0], squares[1]), _mm256_add_ps(squares[2], squares[3])));
  __m128i top = _mm_max_epi32(_mm256_castsi256_si128(largest_bits),
                              _mm256_extracti128_si256(largest_bits, 1));
  top = _mm_max_epi32(top, _mm_unpackhi_epi64(top, top));
  const float largest =
      _mm_cvtss_f32(_mm_castsi128_ps(_mm_max_epi32(top, _mm_shuffle_epi32(top, 1))));
  if (!is_roundable(largest)) {
    __builtin_memset(codes, zero, width);
    return {0, squared_norm, 0};
  }
  const float gain = static_cast<float>(limit) / largest;
  const auto level = [&, gains = _mm256_set1_ps(gain)](std::size_t at) {
    return _mm256_cvtps_epi32(_mm256_mul_ps(value(at), gains));
  };
  __m256i sum = _mm256_setzero_si256();
  for (std::size_t at = 0; at < width; at += 32) {
    const __m256i low = _mm256_packs_epi32(level(at), level(at + 8));
    const __m256i high = _mm256_packs_epi32(level(at + 16), level(at + 24));
    sum = accumulate(sum, _mm256_add_epi16(low, high));
    // Packing works within 128-bit halves; this restores the order.
    const __m256i bytes = _mm256_permutevar8x32_epi32(_mm256_packs_epi16(low, high),
                                                      _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(codes + at),
                        _mm256_add_epi8(bytes, _mm256_set1_epi8(static_cast<char>(zero))));
  }
  return {1 / gain, squared_norm, total(sum)};
}

}  // namespace

std::uint32_t sse42_crc32c(std::uint32_t crc, const std::uint8_t* data, std::size_t bytes) {
  std::uint64_t state = ~crc;
  for (; bytes >= 8; data += 8, bytes -= 8) {
    std::uint64_t word = 0;
    __builtin_memcpy(&word, data, 8);
    state = _mm_crc32_u64(state, word);
  }
  crc = static_cast<std::uint32_t>(state);
  for (; bytes > 0; ++data, --bytes) crc = _mm_crc32_u8(crc, *data);
  return ~crc;
}

const Kernels kAvx2Kernels = {
    .name = "avx2",
    .dots2 = score_picks<dot2>,
    .dots4 = score_picks<dot4>,
    .dots7 = score_picks<dot7>,
    .dots8 = score_picks<dot8>,
    .float_dots = score_picks<float_sum<false>>,
    .float_distances = score_picks<float_sum<true>>,
    .decode = decode_in_lanes,
    .round_difference = round_in_lanes,
    .crc32c = sse42_crc32c,
};

}  // namespace lvq
