// AVX-512 with VNNI: dpbusd adds four byte products into an int32, with no saturation to avoid.
#if defined(__GNUC__) && __GNUC__ == 12  // It warns of its own headers.
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif

#ifdef LVQ_EMULATE_AVX512  // For tests on processors without it.
#include "emulated_avx512.h"
#else
#include <immintrin.h>
#endif

#include "simd/fours.h"
#include "simd/kernels.h"
#include "simd/loops.h"

namespace lvq {
namespace {

// Combines all sixteen 32-bit lanes, by halves.
template <typename Combine>
__m128i folded(__m512i v, Combine combine) {
  const auto quarters = [&](__m256i half) {
    return combine(_mm256_castsi256_si128(half), _mm256_extracti128_si256(half, 1));
  };
  __m128i part =
      combine(quarters(_mm512_castsi512_si256(v)), quarters(_mm512_extracti64x4_epi64(v, 1)));
  part = combine(part, _mm_unpackhi_epi64(part, part));
  return combine(part, _mm_shuffle_epi32(part, 1));
}

std::int32_t total(__m512i v) {
  return _mm_cvtsi128_si32(folded(v, [](__m128i a, __m128i b) { return _mm_add_epi32(a, b); }));
}

float total(__m512 v) {
  return _mm_cvtss_f32(_mm_castsi128_ps(folded(_mm512_castps_si512(v), [](__m128i a, __m128i b) {
    return _mm_castps_si128(_mm_add_ps(_mm_castsi128_ps(a), _mm_castsi128_ps(b)));
  })));
}

std::int32_t greatest(__m512i v) {
  return _mm_cvtsi128_si32(folded(v, [](__m128i a, __m128i b) { return _mm_max_epi32(a, b); }));
}

__m512i load(const void* at) { return _mm512_loadu_si512(at); }

// Writes the sum of each one's 32-bit lanes.
void store_totals(__m512i a, __m512i b, __m512i c, __m512i d, std::int32_t* out) {
  const __m512i ab = _mm512_add_epi32(_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
  const __m512i cd = _mm512_add_epi32(_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
  const __m512i all =
      _mm512_add_epi32(_mm512_unpacklo_epi64(ab, cd), _mm512_unpackhi_epi64(ab, cd));
  const __m256i half =
      _mm256_add_epi32(_mm512_castsi512_si256(all), _mm512_extracti64x4_epi64(all, 1));
  _mm_storeu_si128(reinterpret_cast<__m128i*>(out),
                   _mm_add_epi32(_mm256_castsi256_si128(half), _mm256_extracti128_si256(half, 1)));
}

// High nibbles are multiplied where they lie, and their sum is divided by 16 at the end.
struct Nibbles {
  struct Sum {
    __m512i low;
    __m512i high;
  };
  static constexpr std::size_t kQueryStep = 2;
  static void add(Sum& sum, const std::uint8_t* codes, const std::int8_t* query) {
    const __m512i both = load(codes);
    const __m512i low = _mm512_and_si512(both, _mm512_set1_epi8(15));
    sum.low = _mm512_dpbusd_epi32(sum.low, low, load(query));
    sum.high = _mm512_dpbusd_epi32(sum.high, _mm512_xor_si512(both, low), load(query + 64));
  }
  static void store(const Sum* sums, std::int32_t* out) {
    const auto whole = [&](int r) {
      return _mm512_add_epi32(sums[r].low, _mm512_srai_epi32(sums[r].high, 4));
    };
    store_totals(whole(0), whole(1), whole(2), whole(3), out);
  }
};

struct Bytes {
  using Sum = __m512i;
  static constexpr std::size_t kQueryStep = 1;
  static void add(Sum& sum, const std::uint8_t* codes, const std::int8_t* query) {
    sum = _mm512_dpbusd_epi32(sum, load(codes), load(query));
  }
  static void store(const Sum* sums, std::int32_t* out) {
    store_totals(sums[0], sums[1], sums[2], sums[3], out);
  }
};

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
  return total(_mm512_add_ps(a, b));
}

template <bool kTwoLevels>
void decode_nibbles(const Decoding& given, float* out) {
  const Decoding codes = given;
  const auto widen = [](const std::uint8_t* at) {
    return _mm512_cvtepu8_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(at)));
  };
  // A register holds all sixteen levels, and a permutation reads only an index's low nibble.
  const __m512 counts = _mm512_setr_ps(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
  const __m512 levels =
      _mm512_fmadd_ps(_mm512_set1_ps(codes.step), counts, _mm512_set1_ps(codes.base));
  const auto put = [&](std::size_t j, __m512i first) {
    __m512 value = _mm512_permutexvar_ps(first, levels);
    if constexpr (kTwoLevels) {
      value = _mm512_fmadd_ps(_mm512_set1_ps(codes.fine_step),
                              _mm512_cvtepi32_ps(widen(codes.second + j)), value);
    }
    _mm512_storeu_ps(out + j, _mm512_add_ps(value, _mm512_loadu_ps(codes.mean + j)));
  };
  for (std::size_t start = 0; start < codes.width; start += 128) {
    for (std::size_t i = 0; i < 64; i += 16) {
      const __m512i pairs = widen(codes.first + start / 2 + i);
      put(start + i, pairs);
      put(start + 64 + i, _mm512_srli_epi32(pairs, 4));
    }
  }
}

void decode_in_lanes(const Decoding& codes, float* out) {
  if (codes.first_bits != 4 || codes.second_bits == 4) return decode(codes, out);
  (codes.second_bits == 8 ? decode_nibbles<true> : decode_nibbles<false>)(codes, out);
}

// A block's eight products per lane reach 8 * 4080 * kWideLimit, which fits int32.
float two_level_dot_in_lanes(const std::int16_t* query, const std::uint8_t* first,
                             const std::uint8_t* second, std::size_t width) {
  const auto widen = [](const std::uint8_t* at) {
    return _mm512_cvtepu8_epi16(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(at)));
  };
  const auto part = [&](std::size_t j, __m512i coarse) {
    const __m512i scaled = _mm512_mullo_epi16(coarse, _mm512_set1_epi16(255));
    return _mm512_madd_epi16(_mm512_add_epi16(scaled, widen(second + j)), load(query + j));
  };
  __m512 sum = _mm512_setzero_ps();
  for (std::size_t start = 0; start < width; start += 128) {
    __m512i block = _mm512_setzero_si512();
    for (std::size_t i = 0; i < 64; i += 32) {
      const __m512i pairs = widen(first + start / 2 + i);
      const __m512i low = part(start + i, _mm512_and_si512(pairs, _mm512_set1_epi16(15)));
      const __m512i high = part(start + 64 + i, _mm512_srli_epi16(pairs, 4));
      block = _mm512_add_epi32(block, _mm512_add_epi32(low, high));
    }
    sum = _mm512_add_ps(sum, _mm512_cvtepi32_ps(block));
  }
  return total(sum);
}

Rounded round_in_lanes(const float* x, const float* origin, float weight, std::size_t width,
                       int limit, int zero, std::int8_t* codes) {
  const auto value = [&, weights = _mm512_set1_ps(weight)](std::size_t at) {
    return _mm512_fnmadd_ps(weights, _mm512_loadu_ps(origin + at), _mm512_loadu_ps(x + at));
  };
  __m512 squares[4] = {};
  __m512i largest_bits = _mm512_setzero_si512();
  for (std::size_t at = 0; at < width; at += 64) {
    for (std::size_t i = 0; i < 4; ++i) {
      const __m512 v = value(at + 16 * i);
      squares[i] = _mm512_fmadd_ps(v, v, squares[i]);
      const __m512i bits = _mm512_and_si512(_mm512_castps_si512(v), _mm512_set1_epi32(0x7fffffff));
      largest_bits = _mm512_max_epi32(largest_bits, bits);
    }
  }
  const auto squared_norm = total(
      _mm512_add_ps(_mm512_add_ps(squares[0], squares[1]), _mm512_add_ps(squares[2], squares[3])));
  const auto largest = __builtin_bit_cast(float, greatest(largest_bits));
  if (!is_roundable(largest)) {
    __builtin_memset(codes, zero, width);
    return {0, squared_norm, 0};
  }
  const float gain = static_cast<float>(limit) / largest;
  const auto level = [&, gains = _mm512_set1_ps(gain)](std::size_t at) {
    return _mm512_cvtps_epi32(_mm512_mul_ps(value(at), gains));
  };
  // Packing works within 128-bit quarters; this restores the order.
  const __m512i order = _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
  __m512i sum = _mm512_setzero_si512();
  for (std::size_t at = 0; at < width; at += 64) {
    const __m512i packed = _mm512_packs_epi16(_mm512_packs_epi32(level(at), level(at + 16)),
                                              _mm512_packs_epi32(level(at + 32), level(at + 48)));
    sum = _mm512_dpbusd_epi32(sum, _mm512_set1_epi8(1), packed);
    _mm512_storeu_si512(codes + at, _mm512_add_epi8(_mm512_permutexvar_epi32(order, packed),
                                                    _mm512_set1_epi8(static_cast<char>(zero))));
  }
  return {1 / gain, squared_norm, total(sum)};
}

}  // namespace

const Kernels kAvx512Kernels = {
    .name = "avx512",
    .dots4 = score_in_fours<Nibbles>,
    .dots7 = score_in_fours<Bytes>,
    .dots8 = score_in_fours<Bytes>,
    .float_dots = score_picks<float_sum<false>>,
    .float_distances = score_picks<float_sum<true>>,
    .decode = decode_in_lanes,
    .two_level_dot = two_level_dot_in_lanes,
    .round_difference = round_in_lanes,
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
