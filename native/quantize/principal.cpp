// Orthogonal iteration, a cache line's worth of components at a time. Only the subspace matters, so
// a few rounds do. It is then turned at random, which gives every component the same spread.
#include "quantize/principal.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "quantize/means.h"
#include "simd/dispatch.h"
#include "support/random.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

constexpr int kRounds = 2;

// The share of the squared distance between neighbours that a projection must keep; and what will
// do where no wider one is allowed, and its rows are this many times narrower than the first
// level's.
constexpr double kEnough = 0.65;
constexpr double kBetterThanNone = 0.55;
constexpr std::size_t kMuchNarrower = 7;

// The squared error of a guide's codes, as a share of the squared length that they encode.
constexpr double kCodeError = 0.012;

float dot(const float* a, const float* b, std::size_t width) {
  return pair_sum(kernels().float_dots, a, b, width);
}

// Scales to unit length. False if there is nothing to scale.
bool normalise(float* v, std::size_t width) {
  const float squared = dot(v, v, width);
  const bool is_usable = squared > 1e-30F && std::isfinite(squared);
  const float gain = is_usable ? 1 / std::sqrt(squared) : 0;
  for (std::size_t j = 0; j < width; ++j) v[j] = is_usable ? v[j] * gain : 0;
  return is_usable;
}

class Learner {
 public:
  Learner(std::span<const float> sample, std::size_t width, std::size_t threads)
      : width_(width),
        count_((sample.size() / width - kHeldOut) / 128 * 128),
        threads_(threads),
        mean_(width),
        centred_(sample.begin(), sample.end()),
        rows_(count_, width, 7),
        columns_(width, count_, 7) {
    centre();
    parallel_for(count_, threads, [&](std::size_t i) { rows_.set_row(i, row(i)); });
    constexpr std::size_t kColumns = 16;
    parallel_for(width / kColumns, threads, [&](std::size_t task) {
      std::vector<float> block(kColumns * count_);
      for (std::size_t i = 0; i < count_; ++i) {
        for (std::size_t j = 0; j < kColumns; ++j)
          block[j * count_ + i] = row(i)[task * kColumns + j];
      }
      for (std::size_t j = 0; j < kColumns; ++j) {
        columns_.set_row(task * kColumns + j, &block[j * count_]);
      }
    });
    find_neighbors();
  }

  void extend_to(std::size_t components) {
    const std::size_t first = basis_.size() / width_;
    basis_.insert(basis_.end(), row(first), row(components));
    orthonormalise(first);
    for (int round = 0; round < kRounds; ++round) {
      parallel_for(components - first, threads_, [&](std::size_t i) {
        std::vector<float> weights(count_);
        rows_.multiply(axis(first + i), weights.data());
        columns_.multiply(weights.data(), axis(first + i));
      });
      orthonormalise(first);
    }
  }

  // The median share of a held-out vector's squared distance to its neighbour that a guide would
  // see, less the error of its codes. Lower if a tenth of the vectors are served far worse.
  [[nodiscard]] double kept_share() {
    constexpr double kMinorityAllowance = 0.25;
    std::vector<double> clear(kHeldOut);
    std::vector<double> coded(kHeldOut);
    parallel_for(kHeldOut, threads_, [&](std::size_t i) {
      const float* gap = &gaps_[i * width_];
      const double whole = dot(gap, gap, width_);
      const double error = kCodeError * dot(held_out(i), held_out(i), width_);
      double kept = 0;
      for (std::size_t j = 0; j < basis_.size() / width_; ++j) {
        kept += std::pow(dot(gap, axis(j), width_), 2);
      }
      clear[i] = whole > error ? kept / whole : 1;  // Copies say nothing of the projection.
      coded[i] = whole > error ? (kept - error) / whole : 0;
    });
    std::sort(clear.begin(), clear.end());
    std::sort(coded.begin(), coded.end());
    return std::min(coded[kHeldOut / 2], clear[kHeldOut / 10] + kMinorityAllowance);
  }

  Projection finish(std::size_t lines) {
    turn();
    Projection projection(lines, width_);
    std::copy(mean_.begin(), mean_.end(), projection.mean.begin());
    for (std::size_t i = 0; i < projection.matrix.rows(); ++i)
      projection.matrix.set_row(i, axis(i));
    return projection;
  }

 private:
  float* row(std::size_t i) { return &centred_[i * width_]; }
  float* held_out(std::size_t i) { return row(centred_.size() / width_ - kHeldOut + i); }
  float* axis(std::size_t i) { return &basis_[i * width_]; }

  // Also brings the values near 1, so that no product overflows or vanishes.
  void centre() {
    const Means means = Means::learn(centred_, width_, 1, 1);
    std::copy_n(means.global(), width_, mean_.begin());
    double squares = 0;
    for (std::size_t at = 0; at < centred_.size(); at += width_) {
      squares += pair_sum(kernels().float_distances, &centred_[at], mean_.data(), width_);
    }
    const auto gain =
        static_cast<float>(squares > 1e-30 ? std::sqrt(static_cast<double>(count_) / squares) : 0);
    for (std::size_t at = 0; at < centred_.size(); at += width_) {
      for (std::size_t j = 0; j < width_; ++j)
        centred_[at + j] = (centred_[at + j] - mean_[j]) * gain;
    }
  }

  // A neighbour is the third nearest, since the nearest may be a copy.
  void find_neighbors() {
    std::vector<float> halves(count_);
    for (std::size_t i = 0; i < count_; ++i) halves[i] = dot(row(i), row(i), width_) / 2;
    gaps_.resize(kHeldOut * width_);
    parallel_for(kHeldOut, threads_, [&](std::size_t i) {
      std::vector<float> dots(count_);
      rows_.multiply(held_out(i), dots.data());
      std::vector<Ranked> ranked(count_);
      for (std::uint32_t other = 0; other < count_; ++other) {
        ranked[other] = {halves[other] - dots[other], other};
      }
      std::partial_sort(ranked.begin(), ranked.begin() + 3, ranked.end());
      const float* near = row(ranked[2].tag());
      for (std::size_t j = 0; j < width_; ++j) gaps_[i * width_ + j] = held_out(i)[j] - near[j];
    });
  }

  void remove_axes(float* __restrict v, std::size_t begin, std::size_t end) {
    for (std::size_t i = begin; i < end; ++i) {
      const float* __restrict other = axis(i);
      const float along = dot(v, other, width_);
      for (std::size_t j = 0; j < width_; ++j) v[j] -= along * other[j];
    }
  }

  // Gram-Schmidt on the axes from `first` on. One that the others all but span becomes zero.
  void orthonormalise(std::size_t first) {
    const std::size_t end = basis_.size() / width_;
    parallel_for(end - first, threads_, [&](std::size_t i) {
      normalise(axis(first + i), width_);
      remove_axes(axis(first + i), 0, first);
    });
    for (std::size_t i = first; i < end; ++i) {
      remove_axes(axis(i), first, i);
      const float left = dot(axis(i), axis(i), width_);
      if (!(left > 1e-9F)) std::fill_n(axis(i), width_, 0.0F);
      normalise(axis(i), width_);
      if (left > 1e-3F) continue;
      remove_axes(axis(i), 0, i);  // Rounding is a large part of so small a remainder.
      normalise(axis(i), width_);
    }
  }

  // Turns random pairs of axes by an eighth of a circle, until each is a mixture of all.
  void turn() {
    constexpr int kTurns = 16;
    const float half = std::sqrt(0.5F);
    std::vector<std::size_t> order(basis_.size() / width_);
    std::iota(order.begin(), order.end(), 0);
    Random random(order.size());
    for (int round = 0; round < kTurns; ++round) {
      for (std::size_t i = order.size(); i > 1; --i)
        std::swap(order[i - 1], order[random.below(i)]);
      for (std::size_t i = 0; i < order.size(); i += 2) {
        float* __restrict a = axis(order[i]);
        float* __restrict b = axis(order[i + 1]);
        for (std::size_t j = 0; j < width_; ++j) {
          const float sum = half * (a[j] + b[j]);
          b[j] = half * (a[j] - b[j]);
          a[j] = sum;
        }
      }
    }
  }

  std::size_t width_;
  std::size_t count_;  // Of the rows learnt from.
  std::size_t threads_;
  std::vector<float> mean_;
  std::vector<float> centred_;
  CodeMatrix rows_;
  CodeMatrix columns_;
  std::vector<float> gaps_;  // From each held-out vector to its neighbour.
  AlignedVector<float> basis_;
};

}  // namespace

std::optional<Projection> learn_projection(std::span<const float> sample, std::size_t width,
                                           std::size_t most_lines, std::size_t threads) {
  // One that is not much narrower than the vectors saves less than projecting costs.
  while (most_lines != 0 && 5 * Projection::components(most_lines) > 2 * width) most_lines--;
  while (most_lines != 0 && kHeldOut + 128 * most_lines > sample.size() / width) most_lines--;
  if (most_lines == 0) return std::nullopt;
  Learner learner(sample, width, threads);
  for (std::size_t lines = 1; lines <= most_lines; ++lines) {
    learner.extend_to(Projection::components(lines));
    const double kept = learner.kept_share();
    const bool is_last_resort = lines == most_lines && kMuchNarrower * 128 * lines <= width;
    if (kept >= (is_last_resort ? kBetterThanNone : kEnough)) return learner.finish(lines);
    // Later components keep less than earlier ones.
    if (kept * static_cast<double>(most_lines) < kBetterThanNone * static_cast<double>(lines))
      break;
  }
  return std::nullopt;
}

}  // namespace lvq
