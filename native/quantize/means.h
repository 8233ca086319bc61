#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "support/aligned.h"

namespace lvq {

inline constexpr std::size_t kMaxMeans = 4096;

// The centres that LVQ codes are relative to (multi-means LVQ, section 3.2 of the paper), and the
// global mean that queries are relative to. Immutable. All vectors have the padded width.
class Means {
 public:
  // `rows` holds the global mean, then at least one centre.
  Means(std::size_t width, std::span<const float> rows);

  // k-means over a non-empty sample. A small sample gets fewer than `wanted` centres.
  static Means learn(std::span<const float> sample, std::size_t width, std::size_t wanted,
                     std::size_t threads);

  // How many vectors learn() makes good use of.
  static std::size_t sample_size(std::size_t wanted) { return 8192 + 64 * wanted; }

  [[nodiscard]] std::size_t count() const { return order_.size(); }
  [[nodiscard]] const float* global() const { return rows_.data(); }
  [[nodiscard]] const float* centre(std::size_t m) const { return &rows_[(m + 1) * width_]; }
  [[nodiscard]] std::span<const float> rows() const { return rows_; }
  [[nodiscard]] std::size_t nearest(const float* x) const;

  // One result per centre.
  void distances(const float* x, float* out) const;
  void dots(const float* x, float* out) const;

 private:
  std::size_t width_;
  AlignedVector<float> rows_;
  std::vector<std::uint32_t> order_;  // 0, 1, 2, ...: picks every centre for a kernel.
};

}  // namespace lvq
