// LVQ-compressed vectors. A walk reads only the hot rows, or their sketches; reranking adds the
// cold ones.
//
// With x = centre + r and u the global mean, the walk replaces r by s = scale * code + offset:
//   |q - x|^2 ~ |q - centre|^2 + (|r|^2 + 2 <centre - u, s>) - 2 <q - u, s>
//   <q, x>    ~ <q, centre> + t <u, r> + <q - t u, s>,  with t u the projection of q on u.
// Each is a term per centre, a constant per vector and one integer dot product.
//
// s is the first level (or the sketch) stretched so that <r, s> = |r|^2. Only the part of the query
// across r then meets the quantisation error, and that part is small for near neighbours.
#include <algorithm>
#include <cmath>
#include <utility>

#include "quantize/lvq_codec.h"
#include "quantize/sketch.h"
#include "quantize/vectors.h"
#include "simd/dispatch.h"
#include "support/prefetch.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

// Follows the first-level codes, and a sketch's.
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

// Sketches are kept where the index, with them, takes at most half the memory of an HNSW graph over
// floats: from 625 dimensions, unless many are padding. The other encodings are chosen to save
// memory or for a finer first level, and get none.
bool wants_sketches(std::size_t dim, Encoding encoding) {
  constexpr std::size_t kOverhead = 266;      // Bytes a vector beside its codes.
  constexpr std::size_t kHnswOverhead = 272;  // Beside its floats, at M = 16.
  const std::size_t codes = padded_width(dim) * (2 + 4 + 8) / 8;
  return encoding.first_bits == 4 && encoding.second_bits == 8 &&
         2 * (codes + kOverhead) <= dim * sizeof(float) + kHnswOverhead;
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
        first_bytes_(width() * encoding.first_bits / 8),
        second_bytes_(width() * encoding.second_bits / 8),
        has_sketches_(wants_sketches(dim, encoding)),
        hot_(first_bytes_ + sizeof(HotTrailer)),
        cold_(second_bytes_ + sizeof(ColdTrailer)) {}

  void reserve(std::size_t slots) override {
    Vectors::reserve(slots);
    if (has_sketches_) sketches_.reserve(slots);
  }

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
    trailer(hot_, slot) = {stretch * grid.step, stretch * grid.low,
                           squared + 2 * stretch * dot(spare.data(), coarse.data()) + lift,
                           dot(means_.global(), residual.data())};
    if (has_sketches_) draw_sketches(slot, slot + 1);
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
    prefetch(hot_.row(slot), first_bytes_);
    prefetch(cold_.row(slot), cold_.stride());
  }

  void aim(Probe& probe, Metric metric) const override {
    const float* query = probe.query.data();
    probe.metric = metric;
    set_level(probe, Level::kFirst);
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
  }

  void set_level(Probe& probe, Level level) const override {
    probe.level = level;
    probe.ahead = default_ahead(rows_at(level).stride());
  }

  void estimate_front(Probe& probe, std::span<const Slot> queue, std::size_t count,
                      std::size_t fetched, float* out) const override {
    if (probe.dots.size() < count) probe.dots.resize(count);
    const std::int32_t* dots = probe.dots.data();
    const RowArray& rows = rows_at(probe.level);
    const IntegerDots first_dots = encoding_.first_bits == 4 ? kernels_.dots4 : kernels_.dots8;
    (probe.level == Level::kSketch ? kernels_.dots2 : first_dots)(
        probe.codes.data(),
        {rows.row(0), rows.stride(), rows.stride() - sizeof(HotTrailer), queue.data(), count,
         fetched, queue.size()},
        probe.dots.data());
    const bool is_dot = probe.metric == Metric::kDot;
    const float code_weight = probe.code_weight;
    const float offset_weight = probe.offset_weight;
    for (std::size_t i = 0; i < count; ++i) {
      const HotTrailer& row = trailer(rows, queue[i]);
      const float constant = is_dot ? probe.mean_weight * row.mean_dot : row.distance_bias;
      out[i] = code_weight * row.scale * static_cast<float>(dots[i]) + offset_weight * row.offset +
               constant + probe.centre_terms[centre_of(queue[i])];
    }
  }

  float distance(Probe& probe, Slot slot) const override {
    decode(slot, probe.decoded.data());
    if (probe.metric == Metric::kL2) {
      return pair_sum(kernels_.float_distances, probe.query.data(), probe.decoded.data(), width());
    }
    const float product = dot(probe.query.data(), probe.decoded.data());
    return probe.metric == Metric::kDot ? -product : 2 - 2 * product * cold(slot).inverse_norm;
  }

  std::vector<RowArray*> arrays() override { return {&hot_, &cold_, &centres_}; }

  void restore(std::size_t count, std::size_t threads) override {
    constexpr std::size_t kRowsPerTask = 4096;
    if (!has_sketches_) return;
    sketches_.reserve(count);
    parallel_for((count + kRowsPerTask - 1) / kRowsPerTask, threads, [&](std::size_t task) {
      draw_sketches(task * kRowsPerTask, std::min(count, (task + 1) * kRowsPerTask));
    });
  }

  [[nodiscard]] std::size_t sketch_bytes() const override {
    return has_sketches_ ? sketches_.stride() : 0;
  }

  [[nodiscard]] const Means* means() const override { return &means_; }

  [[nodiscard]] float error_bound(Slot slot) const override {
    const Grid grid = cold(slot).grid;
    const float* centre = means_.centre(centre_of(slot));
    const auto [least, most] = std::minmax_element(centre, centre + dim_);
    const float rounding = 1e-5F * (std::abs(grid.low) + std::max(-*least, *most)) + 1e-30F;
    return grid.step / static_cast<float>(1 << encoding_.second_bits) + rounding;
  }

  [[nodiscard]] bool is_sound(Slot slot) const override { return centre_of(slot) < means_.count(); }

 private:
  // From the codes alone, so that a loaded index walks as the saved one did.
  void draw_sketches(std::size_t begin, std::size_t end) {
    std::vector<float> decoded(width());
    std::vector<std::int8_t> bytes(width());
    const auto round = [&](const float* x, const float* origin) {
      return kernels_.round_difference(x, origin, 1, width(), 127, 0, bytes.data());
    };
    for (auto slot = static_cast<Slot>(begin); slot < end; ++slot) {
      const float* centre = means_.centre(centre_of(slot));
      std::uint8_t* codes = sketches_.row(slot);
      decode(slot, decoded.data());
      const Rounded residual = round(decoded.data(), centre);
      const float scale = encode_sketch(bytes, residual, dim_, codes);
      const float along_centre =
          means_.count() == 1 ? 0 : sketch_dot(bytes, round(centre, means_.global()), codes);
      trailer(sketches_, slot) = {scale, -kSketchMiddle * scale,
                                  residual.squared_norm + 2 * scale * along_centre,
                                  trailer(hot_, slot).mean_dot};
    }
  }

  [[nodiscard]] const RowArray& rows_at(Level level) const {
    return level == Level::kSketch ? sketches_ : hot_;
  }
  [[nodiscard]] float dot(const float* a, const float* b) const {
    return pair_sum(kernels_.float_dots, a, b, width());
  }
  [[nodiscard]] std::size_t centre_of(Slot slot) const {
    return means_.count() == 1 ? 0 : *centres_.row<std::uint16_t>(slot);
  }
  [[nodiscard]] static HotTrailer& trailer(const RowArray& rows, Slot slot) {
    return *reinterpret_cast<HotTrailer*>(rows.row(slot) + rows.stride() - sizeof(HotTrailer));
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
  std::size_t first_bytes_;
  std::size_t second_bytes_;
  bool has_sketches_;
  RowArray hot_;
  RowArray cold_;
  RowArray sketches_{width() / 4 + sizeof(HotTrailer)};
  RowArray centres_{sizeof(std::uint16_t)};
};

}  // namespace

std::unique_ptr<Vectors> make_lvq_vectors(std::size_t dim, Metric metric, Encoding encoding,
                                          Means means) {
  return std::make_unique<LvqVectors>(dim, metric, encoding, std::move(means));
}

}  // namespace lvq
