#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "support/aligned.h"
#include "support/types.h"

namespace lvq {

// Bends the distances from one vector, so that a graph built on them leads to large inner products.
//
// Plain distances lead from a long vector to shorter ones. Inverting space in a sphere, x / |x|^2,
// divides each squared distance by both squared lengths (Zhou, Tan, Xu and Li, "Möbius
// Transformation for Fast Inner Product Search on Graph"); but then the few longest are near
// everything, whatever their direction. Two thirds of that power links vectors of like direction
// and like length, leaning to the longer. Short vectors so keep their edges, for when a filter
// leaves only them. Measured on lengths
// that vary by half: powers from 1.2 to 1.7 do alike, and the full one, 2, never reaches recall
// 0.99.
class Inversion {
 public:
  static float weight(float squared_length) { return std::pow(squared_length, 2.0F / 3); }

  Inversion() = default;  // Changes nothing.

  // `weights` is by slot, or null to change nothing.
  Inversion(const float* weights, Slot from)
      : weights_(weights != nullptr && weights[from] > kLeastWeight ? weights : nullptr),
        own_(weights_ != nullptr ? weights_[from] : 0) {}

  explicit operator bool() const { return weights_ != nullptr; }

  // What to multiply the squared distance to a slot by.
  [[nodiscard]] float ratio(Slot slot) const {
    return weights_ == nullptr ? 1 : own_ / std::max(weights_[slot], own_ / kMostRatio);
  }

 private:
  static constexpr float kLeastWeight = 1e-24F;
  static constexpr float kMostRatio = 1e3F;

  const float* weights_ = nullptr;
  float own_ = 0;
};

// A query prepared for one set of Points, with its working space. Reusable; owned by one thread.
struct Probe {
  Metric metric = Metric::kL2;
  Inversion inversion;         // Applied to estimates.
  std::size_t ahead = 0;       // Rows to prefetch.
  AlignedVector<float> query;  // In the points' own coordinates.

  AlignedVector<std::int8_t> codes;
  float code_weight = 0;
  float offset_weight = 0;
  float mean_weight = 0;
  float lost_share = 0;  // Of the query, by a guide's projection.
  std::vector<float> centre_terms;
  std::vector<std::int32_t> dots;
  AlignedVector<float> decoded;

  // For reranking by inner product: query ~ wide_scale * wide_codes. Empty if it has no use.
  AlignedVector<std::int16_t> wide_codes;
  float wide_scale = 0;
  float wide_sum = 0;
  float mean_dot = 0;
};

// What walking and pruning read: a point for each slot, as floats of the padded width.
class Points {
 public:
  Points(const Points&) = delete;
  Points& operator=(const Points&) = delete;
  virtual ~Points() = default;

  [[nodiscard]] std::size_t width() const { return width_; }

  // The point as estimates see it, and the prefetching of that.
  virtual void decode_coarse(Slot slot, float* out) const = 0;
  virtual void prefetch_coarse(Slot slot) const = 0;

  // Quick distances from an aimed probe to the first `count` slots of a queue. Its slots from
  // `fetched` on are prefetched meanwhile.
  void estimate_front(Probe& probe, std::span<const Slot> queue, std::size_t count,
                      std::size_t fetched, float* out) const {
    score(probe, queue, count, fetched, out);
    if (!probe.inversion) return;
    for (std::size_t i = 0; i < count; ++i) out[i] *= probe.inversion.ratio(queue[i]);
  }

  // The same for all of `slots`.
  void estimate(Probe& probe, std::span<const Slot> slots, float* out) const {
    const std::size_t lead = std::min(probe.ahead, slots.size());
    score(probe, slots.first(lead), 0, 0, out);
    estimate_front(probe, slots, slots.size(), lead, out);
  }

 protected:
  explicit Points(std::size_t width) : width_(width) {}

  // estimate_front(), before any inversion.
  virtual void score(Probe& probe, std::span<const Slot> queue, std::size_t count,
                     std::size_t fetched, float* out) const = 0;

  // Begins to aim. The prefetch depth keeps about as many lines in flight as a core can track.
  static void reset(Probe& probe, Metric metric, std::size_t stride) {
    probe.metric = metric;
    probe.inversion = {};
    probe.ahead = std::min<std::size_t>(16, round_up(3 + 1536 / stride, 4));  // Kernels take fours.
  }

 private:
  std::size_t width_;
};

}  // namespace lvq
