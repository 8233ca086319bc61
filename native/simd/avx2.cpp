// AVX2 with FMA. maddubs adds two byte products into a saturating int16, which shapes each kernel.
#include <immintrin.h>

#include "simd/fours.h"
#include "simd/kernels.h"
#include "simd/loops.h"
#include "simd/ymm.h"

namespace lvq {
namespace {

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

struct OneSum {
  using Sum = __m256i;
  static void store(const Sum* sums, std::int32_t* out) {
    store_totals(sums[0], sums[1], sums[2], sums[3], out);
  }
};

// A block's eight nibble products per lane reach 8 * 15 * 127, which fits int16.
struct Nibbles : OneSum {
  static constexpr std::size_t kQueryStep = 2;
  static void add(Sum& sum, const std::uint8_t* codes, const std::int8_t* query) {
    const __m256i a = load(codes);
    const __m256i b = load(codes + 32);
    const __m256i low =
        _mm256_add_epi16(products(low_nibbles(a), query), products(low_nibbles(b), query + 32));
    const __m256i high = _mm256_add_epi16(products(high_nibbles(a), query + 64),
                                          products(high_nibbles(b), query + 96));
    sum = accumulate(sum, _mm256_add_epi16(low, high));
  }
};

struct SmallBytes : OneSum {
  static constexpr std::size_t kQueryStep = 1;
  static void add(Sum& sum, const std::uint8_t* codes, const std::int8_t* query) {
    sum = accumulate(sum, products(load(codes), query));
    sum = accumulate(sum, products(load(codes + 32), query + 32));
  }
};

// Full bytes would saturate, so each is taken as 16 * high + low.
struct Bytes : OneSum {
  static constexpr std::size_t kQueryStep = 1;
  static void add(Sum& sum, const std::uint8_t* codes, const std::int8_t* query) {
    const __m256i a = load(codes);
    const __m256i b = load(codes + 32);
    const __m256i low =
        _mm256_add_epi16(products(low_nibbles(a), query), products(low_nibbles(b), query + 32));
    const __m256i high =
        _mm256_add_epi16(products(high_nibbles(a), query), products(high_nibbles(b), query + 32));
    sum = accumulate(accumulate(sum, low), high, 16);
  }
};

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

template <bool kTwoLevels>
void decode_nibbles(const Decoding& given, float* out) {
  const Decoding codes = given;
  const auto widen = [](const std::uint8_t* at) {
    return _mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(at)));
  };
  const auto put = [&](std::size_t j, __m256i first) {
    __m256 value = _mm256_fmadd_ps(_mm256_set1_ps(codes.step), _mm256_cvtepi32_ps(first),
                                   _mm256_set1_ps(codes.base));
    if constexpr (kTwoLevels) {
      value = _mm256_fmadd_ps(_mm256_set1_ps(codes.fine_step),
                              _mm256_cvtepi32_ps(widen(codes.second + j)), value);
    }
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

}  // namespace

void avx2_float_dots(const float* query, const Picks& picks, float* out) {
  score_picks<float_sum<false>>(query, picks, out);
}

void avx2_float_distances(const float* query, const Picks& picks, float* out) {
  score_picks<float_sum<true>>(query, picks, out);
}

// For the default encoding and for guides. The compiler's version spends its time on shuffles.
void avx2_decode(const Decoding& codes, float* out) {
  if (codes.first_bits != 4 || codes.second_bits == 4) return decode(codes, out);
  (codes.second_bits == 8 ? decode_nibbles<true> : decode_nibbles<false>)(codes, out);
}

// A block's sixteen products per lane reach 16 * 4080 * kWideLimit, which fits int32.
float avx2_two_level_dot(const std::int16_t* query, const std::uint8_t* first,
                         const std::uint8_t* second, std::size_t width) {
  const auto widen = [](const std::uint8_t* at) {
    return _mm256_cvtepu8_epi16(_mm_loadu_si128(reinterpret_cast<const __m128i*>(at)));
  };
  const auto part = [&](std::size_t j, __m256i coarse) {
    const __m256i scaled = _mm256_mullo_epi16(coarse, _mm256_set1_epi16(255));
    return _mm256_madd_epi16(_mm256_add_epi16(scaled, widen(second + j)), load(query + j));
  };
  __m256 sum = _mm256_setzero_ps();
  for (std::size_t start = 0; start < width; start += 128) {
    __m256i block = _mm256_setzero_si256();
    for (std::size_t i = 0; i < 64; i += 16) {
      const __m256i pairs = widen(first + start / 2 + i);
      const __m256i low = part(start + i, _mm256_and_si256(pairs, _mm256_set1_epi16(15)));
      const __m256i high = part(start + 64 + i, _mm256_srli_epi16(pairs, 4));
      block = _mm256_add_epi32(block, _mm256_add_epi32(low, high));
    }
    sum = _mm256_add_ps(sum, _mm256_cvtepi32_ps(block));
  }
  return total(sum);
}

// Pruning spends much of its time here, and the compiler's version is half as fast.
Rounded avx2_round_difference(const float* x, const float* origin, float weight, std::size_t width,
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

// Merges four sorted keys at a time: place i takes the least over j of max(old[i - j], key j), so
// no branch depends on the keys. As doubles, they have a minimum and a maximum instruction.
void avx2_insert_keys(std::uint64_t* sorted, std::size_t size, const std::uint64_t* keys,
                      std::size_t count) {
  if (size > 160 * count) return insert_keys(sorted, size, keys, count);
  auto* places = reinterpret_cast<double*>(sorted);
  const std::size_t end = size + count;
  for (std::size_t i = 0; i < count; i += 4) {
    __m256d key[4];
    for (std::size_t j = 0; j < 4; ++j) {
      const std::uint64_t beyond = i + j < count ? 0 : kLastKey;
      const std::uint64_t bits = keys[beyond == 0 ? i + j : i];
      key[j] = _mm256_set1_pd(__builtin_bit_cast(double, bits > beyond ? bits : beyond));
    }
    const auto order = [&](int a, int b) {
      const __m256d low = _mm256_min_pd(key[a], key[b]);
      key[b] = _mm256_max_pd(key[a], key[b]);
      key[a] = low;
    };
    order(0, 1), order(2, 3), order(0, 2), order(1, 3), order(1, 2);
    __m256d back4 = _mm256_setzero_pd();
    for (std::size_t at = 0; at < end; at += 4) {
      const __m256d own = _mm256_loadu_pd(places + at);
      const __m256d back2 = _mm256_permute2f128_pd(back4, own, 0x21);
      const __m256d near = _mm256_min_pd(_mm256_max_pd(_mm256_shuffle_pd(back2, own, 5), key[0]),
                                         _mm256_max_pd(back2, key[1]));
      const __m256d far = _mm256_min_pd(_mm256_max_pd(_mm256_shuffle_pd(back4, back2, 5), key[2]),
                                        _mm256_max_pd(back4, key[3]));
      _mm256_storeu_pd(places + at, _mm256_min_pd(own, _mm256_min_pd(near, far)));
      back4 = own;
    }
  }
}

// Eight numbers take `bits` bytes, so every eight are picked out of one load in the same way.
std::uint64_t avx2_sum_gaps(const std::uint8_t* packed, std::size_t bits, std::uint64_t first,
                            std::uint32_t* out) {
  if (bits > 16) return scalar_sum_gaps(packed, bits, first, out);
  const auto all = [](std::uint64_t value) { return _mm256_set1_epi32(static_cast<int>(value)); };
  const __m256i starts = _mm256_mullo_epi32(_mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7), all(bits));
  const __m256i bytes = _mm256_add_epi32(
      _mm256_mullo_epi32(_mm256_srli_epi32(starts, 3), all(0x01010101)), all(0x03020100));
  const __m256i shifts = _mm256_and_si256(starts, all(7));
  const __m256i mask = all((1U << bits) - 1);
  __m256i last = all(first - 1);
  for (std::size_t i = 0; i < kGaps; i += 8, packed += bits) {
    const __m256i eight =
        _mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(packed)));
    const __m256i gaps = _mm256_srlv_epi32(_mm256_shuffle_epi8(eight, bytes), shifts);
    __m256i sums = _mm256_add_epi32(_mm256_and_si256(gaps, mask), all(1));
    sums = _mm256_add_epi32(sums, _mm256_slli_si256(sums, 4));
    sums = _mm256_add_epi32(sums, _mm256_slli_si256(sums, 8));
    const __m256i halves = _mm256_shuffle_epi32(sums, 0xFF);
    sums = _mm256_add_epi32(sums, _mm256_permute2x128_si256(halves, halves, 0x08));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(out + i), _mm256_add_epi32(last, sums));
    last = _mm256_add_epi32(last, _mm256_permutevar8x32_epi32(sums, all(7)));
  }
  return first + static_cast<std::uint32_t>(out[kGaps - 1] - first) + 1;
}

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
    .dots4 = score_in_fours<Nibbles>,
    .dots7 = score_in_fours<SmallBytes>,
    .dots8 = score_in_fours<Bytes>,
    .float_dots = avx2_float_dots,
    .float_distances = avx2_float_distances,
    .decode = avx2_decode,
    .two_level_dot = avx2_two_level_dot,
    .round_difference = avx2_round_difference,
    .insert_keys = avx2_insert_keys,
    .sum_gaps = avx2_sum_gaps,
    .crc32c = sse42_crc32c,
};

}  // namespace lvq
