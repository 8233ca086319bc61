#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "support/aligned.h"

namespace lvq {

// Writes four-bit codes in the Turbo layout, where code c stands for step * (c - kNibbleMiddle).
// The length of `values` is a multiple of 128.
inline constexpr float kNibbleMiddle = 7.5F;
void encode_nibbles(std::span<const float> values, float step, std::uint8_t* codes);

// A matrix rounded to four or seven bits, each row on a scale of its own. Its product with a vector
// is then a run of integer dot products, over a fraction of the memory that floats would take.
class CodeMatrix {
 public:
  // `width` is a multiple of 128.
  CodeMatrix(std::size_t rows, std::size_t width, int bits);

  [[nodiscard]] std::size_t rows() const { return scales_.size(); }
  [[nodiscard]] std::size_t width() const { return zeros_.size(); }

  // Different rows may be set in parallel.
  void set_row(std::size_t row, const float* values);

  // out = this * v for v = x - weight * origin. Returns |v|^2.
  float multiply(const float* x, const float* origin, float weight, float* out) const;
  float multiply(const float* x, float* out) const { return multiply(x, zeros_.data(), 0, out); }

  // For snapshots.
  std::span<std::uint8_t> codes() { return codes_; }
  std::span<float> scales() { return scales_; }

 private:
  int bits_;
  std::size_t stride_;
  AlignedVector<std::uint8_t> codes_;
  std::vector<float> scales_;
  std::vector<std::uint32_t> order_;  // 0, 1, 2, ...: picks every row for a kernel.
  AlignedVector<float> zeros_;
};

}  // namespace lvq
