// Scores four rows at a time, which share the query's loads and the final sums. Every level but the
// scalar one has its integer dot products from here. Everything here is static: see kernels.h.
//
// A level describes each product by a type with these members:
//   Sum                      a row's partial sums, which start as zeros
//   kQueryStep               how many of the query's bytes go with each byte of a row
//   add(sum, codes, query)   adds the products of one block of a row
//   store(sums, out)         writes the totals of four rows
#pragma once

#include <cstddef>
#include <cstdint>

#include "simd/kernels.h"
#include "support/prefetch.h"

namespace lvq {

// Finds the four rows from `first` on. The last before `end` stands in for any beyond it.
[[gnu::always_inline]] static inline void find_four(const Picks& picks, std::size_t first,
                                                    std::size_t end, const std::uint8_t** rows) {
  const auto row = [&](std::size_t i) { return picks.base + picks.rows[i] * picks.stride; };
  if (first + 4 <= end) [[likely]] {
    for (std::size_t r = 0; r < 4; ++r) rows[r] = row(first + r);
  } else {
    for (std::size_t r = 0; r < 4; ++r) rows[r] = row(first + r < end ? first + r : end - 1);
  }
}

// Prefetches go between the sums: a burst stalls the core.
template <typename Product, bool kFetch>
[[gnu::always_inline]] static inline void score_four(const std::int8_t* query, const Picks& picks,
                                                     std::size_t first, std::size_t fetch,
                                                     std::int32_t* out) {
  const std::uint8_t* rows[4];
  const std::uint8_t* ahead[4] = {};
  typename Product::Sum sums[4] = {};
  find_four(picks, first, picks.count, rows);
  if constexpr (kFetch) find_four(picks, fetch, picks.fetch_end, ahead);
  for (std::size_t at = 0; at < picks.bytes; at += kBlockBytes) {
#pragma GCC unroll 4
    for (std::size_t r = 0; r < 4; ++r) {
      if constexpr (kFetch) prefetch_line(ahead[r] + at);
      Product::add(sums[r], rows[r] + at, query + at * Product::kQueryStep);
    }
  }
  if (kFetch && picks.stride != picks.bytes) {
    for (const std::uint8_t* next : ahead) prefetch_line(next + picks.stride - 1);
  }
  Product::store(sums, out + first);
}

// A row has kBlocks blocks; or any number, if that is 0.
template <typename Product, std::size_t kBlocks>
[[gnu::noinline]] static void score_rows(const std::int8_t* query, const Picks& given,
                                         std::int32_t* out) {
  Picks picks = given;  // A local copy cannot alias `out`.
  if constexpr (kBlocks != 0) picks.bytes = kBlocks * kBlockBytes;
  std::size_t fetch = picks.fetch_begin;
  for (; fetch + picks.count < picks.fetch_end; ++fetch) {
    prefetch(picks.base + picks.rows[fetch] * picks.stride, picks.stride);
  }
  std::size_t i = 0;
  for (; i < picks.count && fetch < picks.fetch_end; i += 4, fetch += 4) {
    score_four<Product, true>(query, picks, i, fetch, out);
  }
  for (; i < picks.count; i += 4) score_four<Product, false>(query, picks, i, 0, out);
}

// Short rows get a loop of a known length, which the compiler unrolls.
template <typename Product>
static void score_in_fours(const std::int8_t* query, const Picks& picks, std::int32_t* out) {
  switch (picks.bytes / kBlockBytes) {
    case 1:
      return score_rows<Product, 1>(query, picks, out);
    case 2:
      return score_rows<Product, 2>(query, picks, out);
    case 3:
      return score_rows<Product, 3>(query, picks, out);
    case 4:
      return score_rows<Product, 4>(query, picks, out);
    default:
      return score_rows<Product, 0>(query, picks, out);
  }
}

}  // namespace lvq
