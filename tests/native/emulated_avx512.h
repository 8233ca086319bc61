// AVX-512 through SIMDe, with plain loops for the instructions that older versions of it lack.
#pragma once

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#include <array>
#include <bit>
#include <cmath>
#include <cstdint>

namespace emulated {

template <typename Lane, typename Register>
auto lanes_of(Register v) {
  return std::bit_cast<std::array<Lane, sizeof(Register) / sizeof(Lane)>>(v);
}

// Lane i of the result is lane(i).
template <typename Lane, typename Register = __m512i, typename Function>
Register made_of(Function lane) {
  std::array<Lane, 64 / sizeof(Lane)> lanes{};
  for (std::size_t i = 0; i < lanes.size(); ++i) lanes[i] = static_cast<Lane>(lane(i));
  return std::bit_cast<Register>(lanes);
}

template <typename From, typename To, typename Result = __m512i, typename Register>
Result converted(Register v) {
  return made_of<To, Result>([&](std::size_t i) { return lanes_of<From>(v)[i]; });
}

inline __m512i rounded(__m512 v) {
  return made_of<std::int32_t>([&](std::size_t i) { return std::lrint(lanes_of<float>(v)[i]); });
}

inline __m512i shifted(__m512i v, int bits) {
  return made_of<std::int32_t>([&](std::size_t i) { return lanes_of<std::int32_t>(v)[i] >> bits; });
}

inline __m512i pair_products(__m512i a, __m512i b) {
  const auto x = lanes_of<std::int16_t>(a), y = lanes_of<std::int16_t>(b);
  return made_of<std::int32_t>(
      [&](std::size_t i) { return x[2 * i] * y[2 * i] + x[2 * i + 1] * y[2 * i + 1]; });
}

}  // namespace emulated

#undef _mm512_cvtepu8_epi32
#define _mm512_cvtepu8_epi32 emulated::converted<std::uint8_t, std::int32_t>
#undef _mm512_cvtepu8_epi16
#define _mm512_cvtepu8_epi16 emulated::converted<std::uint8_t, std::int16_t>
#undef _mm512_cvtepi32_ps
#define _mm512_cvtepi32_ps emulated::converted<std::int32_t, float, __m512>
#undef _mm512_cvtps_epi32
#define _mm512_cvtps_epi32 emulated::rounded
#undef _mm512_srai_epi32
#define _mm512_srai_epi32 emulated::shifted
#undef _mm512_madd_epi16
#define _mm512_madd_epi16 emulated::pair_products
