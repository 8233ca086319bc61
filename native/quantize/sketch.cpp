#include "quantize/sketch.h"

#include <algorithm>
#include <cmath>

#include "simd/dispatch.h"

namespace lvq {

// The cuts are at 0 and one standard deviation either side, which is best for a normal variable.
float encode_sketch(std::span<const std::int8_t> residual, Rounded rounded, std::size_t dim,
                    std::uint8_t* __restrict codes) {
  const float deviation = std::sqrt(rounded.squared_norm / static_cast<float>(dim));
  const float in_steps = rounded.scale > 0 ? std::min(126.0F, deviation / rounded.scale) : 0;
  const auto upper = static_cast<std::int8_t>(in_steps);
  const auto lower = static_cast<std::int8_t>(-upper);
  for (std::size_t block = 0; block < residual.size() / 128; ++block) {
    const std::int8_t* values = &residual[128 * block];
    for (std::size_t i = 0; i < 32; ++i) {
      int byte = 0;
      for (std::size_t part = 0; part < 4; ++part) {
        const std::int8_t value = values[32 * part + i];
        byte |= (int{value >= lower} + int{value > 0} + int{value > upper}) << (2 * part);
      }
      codes[32 * block + i] = static_cast<std::uint8_t>(byte);
    }
  }
  const float overlap = sketch_dot(residual, rounded, codes);
  return overlap > 0 ? rounded.squared_norm / overlap : 0;
}

float sketch_dot(std::span<const std::int8_t> vector, Rounded rounded, const std::uint8_t* codes) {
  const std::uint32_t row = 0;
  std::int32_t dot = 0;
  kernels().dots2(vector.data(), {codes, 0, vector.size() / 4, &row, 1}, &dot);
  return rounded.scale *
         (static_cast<float>(dot) - kSketchMiddle * static_cast<float>(rounded.sum));
}

}  // namespace lvq
