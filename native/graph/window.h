#pragma once

#include <algorithm>
#include <cstddef>

namespace lvq {

// The rule for how far down its ranked nodes a walk goes before it stops.
//
// A fixed window expands the nearest `width` nodes. An elastic one spends the same effort where it
// finds more: it widens, up to twelve times, while distances hardly grow past those of the results,
// and narrows to a quarter when the results stand far ahead of the rest.
class Window {
 public:
  static Window fixed(std::size_t width) { return {width, 0}; }

  // For the k nearest. It compares ratios of distances, so 0 must be the least possible.
  static Window elastic(std::size_t width, std::size_t k) { return {width, k}; }

  [[nodiscard]] std::size_t width() const { return width_; }

  // Whether to expand a node at `distance` with `rank` nodes ahead; distance_at(i) gives theirs.
  // Once false for a node, it stays false for it and all farther ones as nearer nodes are found.
  template <typename DistanceAt>
  [[nodiscard]] bool covers(std::size_t rank, float distance, DistanceAt distance_at) const {
    if (k_ == 0) return rank < width_;
    if (rank <= k_ / 4) return true;
    // A leading result says most about a query, unless it is in a cluster too small to fill k.
    const float lead = distance_at(k_ / 4);
    const float gap =
        rank < k_ ? std::min(gap_to(lead, distance), kResultGap)
                  : gap_to(std::max(lead, (1 - kResultGap) * distance_at(k_ - 1)), distance);
    return static_cast<float>(rank) * (kLeastGap + gap) < static_cast<float>(width_) * kUsualGap;
  }

 private:
  // At about this gap, an elastic window is as wide as a fixed one.
  static constexpr float kUsualGap = 0.25F;
  static constexpr float kLeastGap = 0.02F;
  static constexpr float kResultGap = 0.2F;  // The most that the k nearest count as spanning.

  // Estimates can be negative.
  static float gap_to(float near, float far) { return near > 0 ? 1 - near / far : 1; }

  Window(std::size_t width, std::size_t k) : width_(width), k_(k) {}

  std::size_t width_;
  std::size_t k_;  // 0 for a fixed window.
};

}  // namespace lvq
