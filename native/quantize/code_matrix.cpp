#include "quantize/code_matrix.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "simd/dispatch.h"

namespace lvq {
namespace {

constexpr int kByteLimit = 63;
constexpr int kByteMiddle = 64;

}  // namespace

void encode_nibbles(std::span<const float> values, float step, std::uint8_t* __restrict codes) {
  const float gain = step > 1e-36F ? 1 / step : 0;
  const auto level = [&](std::size_t j) {
    return static_cast<int>(std::min(15.0F, std::max(0.0F, values[j] * gain + 8)));
  };
  for (std::size_t start = 0; start < values.size(); start += 128, codes += 64) {
    for (std::size_t i = 0; i < 64; ++i) {
      codes[i] = static_cast<std::uint8_t>(level(start + i) | level(start + 64 + i) << 4);
    }
  }
}

CodeMatrix::CodeMatrix(std::size_t rows, std::size_t width, int bits)
    : bits_(bits),
      stride_(bits == 4 ? width / 2 : width),
      codes_(rows * stride_),
      scales_(rows),
      order_(rows),
      zeros_(width) {
  std::iota(order_.begin(), order_.end(), 0);
}

void CodeMatrix::set_row(std::size_t row, const float* values) {
  std::uint8_t* codes = &codes_[row * stride_];
  if (bits_ == 4) {
    float largest = 0;
    for (std::size_t j = 0; j < width(); ++j) largest = std::max(largest, std::abs(values[j]));
    scales_[row] = largest / 8;
    encode_nibbles({values, width()}, scales_[row], codes);
    return;
  }
  scales_[row] = kernels()
                     .round_difference(values, zeros_.data(), 0, width(), kByteLimit, kByteMiddle,
                                       reinterpret_cast<std::int8_t*>(codes))
                     .scale;
}

float CodeMatrix::multiply(const float* x, const float* origin, float weight, float* out) const {
  thread_local AlignedVector<std::int8_t> rounded_space;
  thread_local std::vector<std::int32_t> dot_space;
  rounded_space.resize(std::max(rounded_space.size(), width()));
  dot_space.resize(std::max(dot_space.size(), rows() + kSpareDots));
  std::int8_t* rounded = rounded_space.data();
  std::int32_t* dots = dot_space.data();

  const Kernels& level = kernels();
  const Rounded v = level.round_difference(x, origin, weight, width(), 127, 0, rounded);
  (bits_ == 4 ? level.dots4 : level.dots7)(
      rounded, {codes_.data(), stride_, stride_, order_.data(), rows()}, dots);
  const float shift = (bits_ == 4 ? kNibbleMiddle : kByteMiddle) * static_cast<float>(v.sum);
  for (std::size_t i = 0; i < rows(); ++i) {
    out[i] = v.scale * scales_[i] * (static_cast<float>(dots[i]) - shift);
  }
  return v.squared_norm;
}

}  // namespace lvq
