// AVX-VNNI, as on Intel's laptops and desktops: AVX2, with dpbusd for the integer dot products.
#include <immintrin.h>

#ifdef LVQ_EMULATE_AVX_VNNI  // For tests on processors without it.
#include "emulated_avx_vnni.h"
#endif

#include "simd/fours.h"
#include "simd/kernels.h"
#include "simd/ymm.h"

namespace lvq {
namespace {

__m256i add_products(__m256i sum, __m256i codes, const std::int8_t* query) {
  return _mm256_dpbusd_avx_epi32(sum, codes, load(query));
}

// Two sums for each row keep enough products under way to hide their latency.
struct Pair {
  __m256i first;
  __m256i second;
};

// High nibbles are multiplied where they lie, and their sum is divided by 16 at the end.
struct Nibbles {
  using Sum = Pair;
  static constexpr std::size_t kQueryStep = 2;
  static void add(Sum& sum, const std::uint8_t* codes, const std::int8_t* query) {
    for (std::size_t at = 0; at < kBlockBytes; at += 32) {
      const __m256i both = load(codes + at);
      const __m256i low = low_nibbles(both);
      sum.first = add_products(sum.first, low, query + at);
      sum.second = add_products(sum.second, _mm256_xor_si256(both, low), query + 64 + at);
    }
  }
  static void store(const Sum* sums, std::int32_t* out) {
    const auto whole = [&](int r) {
      return _mm256_add_epi32(sums[r].first, _mm256_srai_epi32(sums[r].second, 4));
    };
    store_totals(whole(0), whole(1), whole(2), whole(3), out);
  }
};

struct Bytes {
  using Sum = Pair;
  static constexpr std::size_t kQueryStep = 1;
  static void add(Sum& sum, const std::uint8_t* codes, const std::int8_t* query) {
    sum.first = add_products(sum.first, load(codes), query);
    sum.second = add_products(sum.second, load(codes + 32), query + 32);
  }
  static void store(const Sum* sums, std::int32_t* out) {
    const auto whole = [&](int r) { return _mm256_add_epi32(sums[r].first, sums[r].second); };
    store_totals(whole(0), whole(1), whole(2), whole(3), out);
  }
};

}  // namespace

const Kernels kAvxVnniKernels = {
    .name = "avx-vnni",
    .dots4 = score_in_fours<Nibbles>,
    .dots7 = score_in_fours<Bytes>,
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
