// With u the mean, z = P(x - u) and s its codes, stretched as in lvq_vectors.cpp:
//   |q - x|^2 ~ |P(q - u)|^2 + |z|^2 - 2 <P(q - u), s> + kLostWeight * (what P loses of q and x)
//   <q, x>    ~ <q, u> + t <u, x - u> + <P(q - t u), s>,  with t u the projection of q on u.
#include "quantize/guide.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "simd/dispatch.h"
#include "support/prefetch.h"

namespace lvq {
namespace {

// The parts of two neighbours that a projection loses are about half alike.
constexpr float kLostWeight = 0.5F;

// The step of 16 even levels that suits a normal variable best, in standard deviations.
constexpr float kStep = 0.335F;

// A vector is unlike those that the projection was learnt from if it loses this share, and so many
// times the usual one. A query may be near it if its own loss is so much of the way to that one's.
constexpr float kBlurredShare = 0.5F;
constexpr float kUnusualVector = 2;
constexpr float kMixedQuery = 0.3F;

// The trailer takes these bytes of the last line, and so as many low and as many high nibbles.
constexpr std::size_t kGap = 12;

float dot(const float* a, const float* b, std::size_t width) {
  return pair_sum(kernels().float_dots, a, b, width);
}

void clear_gaps(float* values, std::size_t width) {
  std::fill_n(values + width - 64 - kGap, kGap, 0.0F);
  std::fill_n(values + width - kGap, kGap, 0.0F);
}

}  // namespace

Projection::Projection(std::size_t lines, std::size_t width)
    : mean(width), matrix(components(lines), width, 4) {}

Guide::Guide(Projection projection)
    : Points(128 * projection.lines()),
      projection_(std::move(projection)),
      mean_squared_norm_(
          dot(projection_.mean.data(), projection_.mean.data(), projection_.mean.size())),
      zeros_(width()),
      rows_(width() / 2) {
  static_assert(sizeof(Trailer) == kGap && Projection::components(1) == 128 - 2 * kGap);
}

float Guide::project(const float* x, float weight, float* out) const {
  const float squared_norm = projection_.matrix.multiply(x, projection_.mean.data(), weight, out);
  float* end = out + width();
  std::copy_backward(end - 64 - kGap, end - 2 * kGap, end - kGap);
  clear_gaps(out, width());
  return squared_norm;
}

void Guide::store(Slot slot, const float* x) {
  std::vector<float> space(2 * width());
  float* exact = space.data();
  float* coarse = exact + width();
  const float whole = project(x, 1, exact);
  const float kept = dot(exact, exact, width());
  const float step = kStep * std::sqrt(kept / static_cast<float>(projection_.matrix.rows()));
  encode_nibbles({exact, width()}, step, rows_.row(slot));
  trailer(slot).scale = step;
  decode_coarse(slot, coarse);
  const float overlap = dot(exact, coarse, width());
  const float* mean = projection_.mean.data();
  trailer(slot) = {overlap > kept / 4 ? step * (kept / overlap) : step,
                   kept + kLostWeight * std::max(0.0F, whole - kept),
                   dot(mean, x, projection_.mean.size()) - mean_squared_norm_};
}

bool Guide::aim(Probe& probe, const float* query, Metric metric) const {
  reset(probe, metric, rows_.stride());
  probe.query.resize(width());
  probe.codes.resize(width());
  probe.centre_terms.resize(1);
  float* projected = probe.query.data();
  const bool is_dot = metric == Metric::kDot;
  const float mean_dot = is_dot ? dot(query, projection_.mean.data(), projection_.mean.size()) : 0;
  const float along_mean = !is_dot                       ? 1
                           : mean_squared_norm_ > 1e-20F ? mean_dot / mean_squared_norm_
                                                         : 0;
  const float whole = project(query, along_mean, projected);
  const Rounded rounded =
      kernels().round_difference(projected, zeros_.data(), 0, width(), 127, 0, probe.codes.data());
  const float kept = rounded.squared_norm;
  probe.centre_terms[0] = is_dot ? -mean_dot : kept + kLostWeight * std::max(0.0F, whole - kept);
  probe.code_weight = (is_dot ? -1.0F : -2.0F) * rounded.scale;
  probe.offset_weight = -kNibbleMiddle * probe.code_weight * static_cast<float>(rounded.sum);
  probe.mean_weight = -along_mean;
  probe.lost_share = whole > kept ? 1 - kept / whole : 0;
  return is_faithful(kept, whole);
}

void Guide::score(Probe& probe, std::span<const Slot> queue, std::size_t count, std::size_t fetched,
                  float* out) const {
  if (probe.dots.size() < count + kSpareDots) probe.dots.resize(count + kSpareDots);
  std::int32_t* dots = probe.dots.data();
  const std::size_t stride = rows_.stride();
  rows_.verify(queue.first(count));
  kernels().dots4(probe.codes.data(),
                  {rows_.unverified(0), stride, stride, queue.data(), count, fetched, queue.size()},
                  dots);
  const bool is_dot = probe.metric == Metric::kDot;
  const float code_weight = probe.code_weight;
  const float offset_weight = probe.offset_weight;
  const float mean_weight = probe.mean_weight;
  const float constant = probe.centre_terms[0];
  for (std::size_t i = 0; i < count; ++i) {
    const Trailer& row = trailer(queue[i]);
    out[i] = row.scale * (code_weight * static_cast<float>(dots[i]) + offset_weight) +
             (is_dot ? mean_weight * row.mean_dot : row.distance_bias) + constant;
  }
}

void Guide::decode_coarse(Slot slot, float* out) const {
  const std::uint8_t* codes = rows_.row(slot);
  const float scale = trailer(slot).scale;
  kernels().decode({.first = codes,
                    .second = nullptr,
                    .first_bits = 4,
                    .second_bits = 0,
                    .base = -kNibbleMiddle * scale,
                    .step = scale,
                    .fine_step = 0,
                    .mean = zeros_.data(),
                    .width = width()},
                   out);
  clear_gaps(out, width());
}

void Guide::prefetch_coarse(Slot slot) const { prefetch(rows_.unverified(slot), rows_.stride()); }

bool Guide::is_blind_to_some(const Probe& probe, std::span<const Slot> sample) const {
  rows_.verify(sample);
  const float per_step = static_cast<float>(projection_.matrix.rows()) / (kStep * kStep);
  float worst = 0, usual_sum = 0, usual_count = 0;  // Of the shares that are lost.
  for (const Slot slot : sample) {
    const Trailer& row = trailer(slot);
    const float kept = per_step * row.scale * row.scale;  // The stretch moves it by a few percent.
    const float lost = std::max(0.0F, row.distance_bias - kept) / kLostWeight;
    const float share = lost > 0 ? lost / (kept + lost) : 0;
    worst = std::max(worst, share);
    usual_sum += share <= kBlurredShare ? share : 0;
    usual_count += share <= kBlurredShare ? 1 : 0;
  }
  const float usual = usual_sum / std::max(1.0F, usual_count);
  return worst > std::max(kBlurredShare, kUnusualVector * usual) &&
         probe.lost_share > usual + kMixedQuery * (worst - usual);
}

double Guide::lost_share(std::span<const float> sample) const {
  std::vector<float> projected(width());
  double whole = 0, kept = 0;
  for (std::size_t at = 0; at < sample.size(); at += projection_.mean.size()) {
    whole += project(&sample[at], 1, projected.data());
    kept += dot(projected.data(), projected.data(), width());
  }
  return whole > 0 ? std::max(0.0, 1 - kept / whole) : 0;
}

}  // namespace lvq
