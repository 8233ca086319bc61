// LVQ-compressed vectors. A walk reads only the hot rows; reranking adds the cold ones.
//
// With x = centre + r and u the global mean, the walk replaces r by s = scale * code + offset:
//   |q - x|^2 ~ |q - centre|^2 + (|r|^2 + 2 <centre - u, s>) - 2 <q - u, s>
//   <q, x>    ~ <q, centre> + t <u, r> + <q - t u, s>,  with t u the projection of q on u.
// Each is a term per centre, a constant per vector and one integer dot product.
//
// s is the first level stretched so that <r, s> = |r|^2. Only the part of the query
// across r then meets the quantisation error, and that part is small for near neighbours.
#include <algorithm>
#include <cmath>
#include <utility>

#include "quantize/lvq_codec.h"
#include "quantize/vectors.h"
#include "simd/dispatch.h"
#include "support/prefetch.h"

namespace lvq {
namespace {

// Follows the first-level codes.
struct HotTrailer {
  float scale;
  float offset;
  float distance_bias;
  float mean_dot;
};

// Follows the second-level codes.
struct ColdTrailer {
  Grid grid;
  float inverse_norm;  // Of the decoded vector; 0 marks a zero vector.
};

// Each centre's largest absolute value, which sets how much adding that centre rounds.
std::vector<float> largest_magnitudes(const Means& means, std::size_t dim) {
  std::vector<float> largest(means.count());
  for (std::size_t m = 0; m < largest.size(); ++m) {
    for (const float value : std::span(means.centre(m), dim)) {
      largest[m] = std::max(largest[m], std::abs(value));
    }
  }
  return largest;
}

class LvqVectors final : public Vectors {
 public:
  LvqVectors(std::size_t dim, Metric metric, Encoding encoding, Means means)
      : Vectors(dim),
        dim_(dim),
        metric_(metric),
        encoding_(encoding),
        means_(std::move(means)),
        mean_squared_norm_(dot(means_.global(), means_.global())),
        largest_in_centres_(largest_magnitudes(means_, dim)),
        first_bytes_(width() * encoding.first_bits / 8),
        second_bytes_(width() * encoding.second_bits / 8),
        hot_(first_bytes_ + sizeof(HotTrailer)),
        cold_(second_bytes_ + sizeof(ColdTrailer)) {}

  void store(Slot slot, const float* x) override {
    const std::size_t m = means_.nearest(x);
    const float* centre = means_.centre(m);
    *centres_.row<std::uint16_t>(slot) = static_cast<std::uint16_t>(m);
    std::vector<float> residual(width());
    std::vector<float> coarse(width());
    std::vector<float> spare(width());
    for (std::size_t j = 0; j < dim_; ++j) residual[j] = x[j] - centre[j];
    const Grid grid = encode_levels({residual.data(), dim_}, encoding_, hot_.row(slot),
                                    cold_.row(slot), coarse.data());

    const bool is_zero = dot(x, x) == 0;
    cold(slot).grid = grid;
    decode(slot, spare.data());
    const float norm = std::sqrt(dot(spare.data(), spare.data()));
    cold(slot).inverse_norm = is_zero || norm == 0 ? 0 : 1 / norm;

    const float squared = dot(residual.data(), residual.data());
    const float overlap = dot(residual.data(), coarse.data());
    const float stretch = overlap > squared / 4 ? squared / overlap : 1;
    for (std::size_t j = 0; j < dim_; ++j) spare[j] = centre[j] - means_.global()[j];
    // The origin is at distance 1 from a unit query, but a cosine of 0 is distance 2.
    const float lift = is_zero && metric_ == Metric::kCosine ? 1 : 0;
    hot(slot) = {stretch * grid.step, stretch * grid.low,
                 squared + 2 * stretch * dot(spare.data(), coarse.data()) + lift,
                 dot(means_.global(), residual.data())};
  }

  void decode(Slot slot, float* out) const override {
    const Grid grid = cold(slot).grid;
    const bool two_levels = encoding_.second_bits != 0;
    const auto fine_levels = static_cast<float>((1 << encoding_.second_bits) - 1);
    kernels_.decode({.first = hot_.row(slot),
                     .second = cold_.row(slot),
                     .first_bits = encoding_.first_bits,
                     .second_bits = encoding_.second_bits,
                     .base = two_levels ? grid.low - grid.step / 2 : grid.low,
                     .step = grid.step,
                     .fine_step = two_levels ? grid.step / fine_levels : 0,
                     .mean = means_.centre(centre_of(slot)),
                     .width = width()},
                    out);
    std::fill(out + dim_, out + width(), 0.0F);
  }

  void prefetch_whole(Slot slot) const override {
    prefetch(hot_.unverified(slot), first_bytes_);
    prefetch(cold_.unverified(slot), cold_.stride());
  }

  void decode_coarse(Slot slot, float* out) const override {
    kernels_.decode({.first = hot_.row(slot),
                     .second = nullptr,
                     .first_bits = encoding_.first_bits,
                     .second_bits = 0,
                     .base = hot(slot).offset,
                     .step = hot(slot).scale,
                     .fine_step = 0,
                     .mean = means_.centre(centre_of(slot)),
                     .width = width()},
                    out);
    std::fill(out + dim_, out + width(), 0.0F);
  }

  void prefetch_coarse(Slot slot) const override { prefetch(hot_.unverified(slot), hot_.stride()); }

  void aim(Probe& probe, Metric metric) const override {
    const float* query = probe.query.data();
    reset(probe, metric, hot_.stride());
    probe.codes.resize(width());
    probe.decoded.resize(width());
    probe.centre_terms.resize(means_.count());
    float along_mean = 1;
    if (metric == Metric::kDot) {
      along_mean =
          mean_squared_norm_ > 1e-20F ? dot(query, means_.global()) / mean_squared_norm_ : 0;
      means_.dots(query, probe.centre_terms.data());
      for (float& term : probe.centre_terms) term = -term;
    } else {
      means_.distances(query, probe.centre_terms.data());
    }
    const Rounded rounded = kernels_.round_difference(query, means_.global(), along_mean, width(),
                                                      127, 0, probe.codes.data());
    probe.code_weight = (metric == Metric::kDot ? -1.0F : -2.0F) * rounded.scale;
    probe.offset_weight = probe.code_weight * static_cast<float>(rounded.sum);
    probe.mean_weight = -along_mean;
    probe.wide_codes.clear();
    const bool is_usual = encoding_.first_bits == 4 && encoding_.second_bits == 8;
    const bool is_worth_it = width() >= 256;
    if (is_usual && is_worth_it && metric != Metric::kL2 && means_.count() == 1) widen(probe);
  }

  void score(Probe& probe, std::span<const Slot> queue, std::size_t count, std::size_t fetched,
             float* out) const override {
    if (probe.dots.size() < count + kSpareDots) probe.dots.resize(count + kSpareDots);
    const std::int32_t* dots = probe.dots.data();
    hot_.verify(queue.first(count));
    (encoding_.first_bits == 4 ? kernels_.dots4 : kernels_.dots8)(
        probe.codes.data(),
        {hot_.unverified(0), hot_.stride(), first_bytes_, queue.data(), count, fetched,
         queue.size()},
        probe.dots.data());
    const bool is_dot = probe.metric == Metric::kDot;
    const auto own_term = is_dot ? &HotTrailer::mean_dot : &HotTrailer::distance_bias;
    const float own_weight = is_dot ? probe.mean_weight : 1;
    const float code_weight = probe.code_weight;
    const float offset_weight = probe.offset_weight;
    const auto finish = [&](auto centre_term) {
      for (std::size_t i = 0; i < count; ++i) {
        const HotTrailer& row = hot(queue[i]);
        out[i] = code_weight * row.scale * static_cast<float>(dots[i]) +
                 offset_weight * row.offset + own_weight * row.*own_term + centre_term(queue[i]);
      }
    };
    if (means_.count() == 1) {
      finish([term = probe.centre_terms[0]](Slot /*slot*/) { return term; });
    } else {
      finish([&](Slot slot) { return probe.centre_terms[centre_of(slot)]; });
    }
  }

  float distance(Probe& probe, Slot slot) const override {
    if (probe.wide_codes.empty()) decode(slot, probe.decoded.data());
    if (probe.metric == Metric::kL2) {
      return pair_sum(kernels_.float_distances, probe.query.data(), probe.decoded.data(), width());
    }
    const float product = probe.wide_codes.empty() ? dot(probe.query.data(), probe.decoded.data())
                                                   : wide_dot(probe, slot);
    return probe.metric == Metric::kDot ? -product : 2 - 2 * product * cold(slot).inverse_norm;
  }

  std::vector<RowArray*> arrays() override { return {&hot_, &cold_, &centres_}; }

  [[nodiscard]] const Means* means() const override { return &means_; }

  [[nodiscard]] float error_bound(Slot slot) const override {
    const Grid grid = cold(slot).grid;
    const float rounding =
        1e-5F * (std::abs(grid.low) + largest_in_centres_[centre_of(slot)]) + 1e-30F;
    return grid.step / static_cast<float>(1 << encoding_.second_bits) + rounding;
  }

  [[nodiscard]] bool is_sound(Slot slot) const override { return centre_of(slot) < means_.count(); }

 private:
  void widen(Probe& probe) const {
    const float* query = probe.query.data();
    const float largest =
        127 * kernels_
                  .round_difference(query, query, 0, width(), 127, 0,
                                    reinterpret_cast<std::int8_t*>(probe.decoded.data()))
                  .scale;
    if (largest == 0) return;
    const float gain = (kWideLimit - 1) / largest;
    probe.wide_codes.resize(width());
    std::int16_t* codes = probe.wide_codes.data();
    std::int32_t sum = 0;
    for (std::size_t j = 0; j < width(); ++j) {
      // Shifted positive, so that truncation rounds to nearest.
      const auto code =
          static_cast<std::int32_t>(query[j] * gain + (kWideLimit + 0.5F)) - kWideLimit;
      codes[j] = static_cast<std::int16_t>(code);
      sum += code;
    }
    probe.wide_scale = 1 / gain;
    probe.wide_sum = static_cast<float>(sum);
    probe.mean_dot = dot(query, means_.centre(0));
  }

  // The inner product with what decode() gives, in a third of the time.
  [[nodiscard]] float wide_dot(const Probe& probe, Slot slot) const {
    const Grid grid = cold(slot).grid;
    const float codes =
        kernels_.two_level_dot(probe.wide_codes.data(), hot_.row(slot), cold_.row(slot), width());
    return probe.mean_dot + probe.wide_scale * ((grid.low - grid.step / 2) * probe.wide_sum +
                                                grid.step / 255 * codes);
  }

  [[nodiscard]] float dot(const float* a, const float* b) const {
    return pair_sum(kernels_.float_dots, a, b, width());
  }
  [[nodiscard]] std::size_t centre_of(Slot slot) const {
    return means_.count() == 1 ? 0 : *centres_.row<std::uint16_t>(slot);
  }
  // The row must be verified.
  [[nodiscard]] HotTrailer& hot(Slot slot) const {
    return *reinterpret_cast<HotTrailer*>(hot_.unverified(slot) + first_bytes_);
  }
  [[nodiscard]] ColdTrailer& cold(Slot slot) const {
    return *reinterpret_cast<ColdTrailer*>(cold_.row(slot) + second_bytes_);
  }

  const Kernels& kernels_ = kernels();
  std::size_t dim_;
  Metric metric_;
  Encoding encoding_;
  Means means_;
  float mean_squared_norm_;
  std::vector<float> largest_in_centres_;
  std::size_t first_bytes_;
  std::size_t second_bytes_;
  RowArray hot_;
  RowArray cold_;
  RowArray centres_{sizeof(std::uint16_t)};
};

}  // namespace

std::unique_ptr<Vectors> make_lvq_vectors(std::size_t dim, Metric metric, Encoding encoding,
                                          Means means) {
  return std::make_unique<LvqVectors>(dim, metric, encoding, std::move(means));
}

}  // namespace lvq
