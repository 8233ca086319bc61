#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "simd/kernels.h"

namespace lvq {

// The levels this processor and operating system can run, slowest first.
std::vector<const Kernels*> runnable_kernels();

// The fastest runnable level, or the one LVQSTORE_SIMD names. Throws ArgumentError if that one
// cannot run here.
const Kernels& kernels();

// Applies a float kernel to one pair of vectors. width % 16 == 0.
inline float pair_sum(FloatSums kernel, const float* a, const float* b, std::size_t width) {
  const std::uint32_t row = 0;
  float sum = 0;
  kernel(a, {reinterpret_cast<const std::uint8_t*>(b), 0, width * sizeof(float), &row, 1}, &sum);
  return sum;
}

}  // namespace lvq
