#include "quantize/means.h"

#include <algorithm>
#include <numeric>

#include "simd/dispatch.h"
#include "support/random.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

constexpr std::size_t kLeastPerCentre = 8;
constexpr int kIterations = 10;

Picks every_row(const float* base, std::size_t width, const std::vector<std::uint32_t>& order) {
  const std::size_t bytes = width * sizeof(float);
  return {reinterpret_cast<const std::uint8_t*>(base), bytes, bytes, order.data(), order.size()};
}

// Sets each centre that has members to their average.
void average(std::span<const float> sample, std::size_t width,
             const std::vector<std::size_t>& owners, std::span<float> centres) {
  std::vector<double> sums(centres.size());
  std::vector<double> members(centres.size() / width);
  for (std::size_t i = 0; i < owners.size(); ++i) {
    members[owners[i]] += 1;
    for (std::size_t j = 0; j < width; ++j) sums[owners[i] * width + j] += sample[i * width + j];
  }
  for (std::size_t j = 0; j < centres.size(); ++j) {
    if (members[j / width] > 0) centres[j] = static_cast<float>(sums[j] / members[j / width]);
  }
}

// k-means++: each seed is drawn in proportion to its squared distance from the earlier ones.
void seed(std::span<const float> sample, std::size_t width, std::span<float> centres) {
  const std::size_t count = sample.size() / width;
  Random random(count);
  std::vector<double> gaps(count, 1e300);
  std::size_t pick = random.below(count);
  for (std::size_t at = 0; at < centres.size(); at += width) {
    std::copy_n(&sample[pick * width], width, &centres[at]);
    double total = 0;
    for (std::size_t i = 0; i < count; ++i) {
      const float gap =
          pair_sum(kernels().float_distances, &centres[at], &sample[i * width], width);
      gaps[i] = std::min<double>(gaps[i], gap);
      total += gaps[i];
    }
    double draw = random.fraction() * total;
    for (pick = 0; pick + 1 < count && draw >= gaps[pick]; ++pick) draw -= gaps[pick];
  }
}

}  // namespace

Means::Means(std::size_t width, std::span<const float> rows)
    : width_(width), rows_(rows.begin(), rows.end()), order_(rows_.size() / width - 1) {
  std::iota(order_.begin(), order_.end(), 0);
}

Means Means::learn(std::span<const float> sample, std::size_t width, std::size_t wanted,
                   std::size_t threads) {
  std::vector<std::size_t> owners(sample.size() / width);
  const std::size_t count = std::clamp<std::size_t>(owners.size() / kLeastPerCentre, 1, wanted);
  Means means(width, std::vector<float>((count + 1) * width));
  const std::span<float> centres = std::span(means.rows_).subspan(width);
  average(sample, width, owners, std::span(means.rows_).first(width));
  if (count == 1) {
    std::copy_n(means.global(), width, centres.begin());
    return means;
  }
  seed(sample, width, centres);
  for (int iteration = 0; iteration < kIterations; ++iteration) {
    parallel_for(owners.size(), threads,
                 [&](std::size_t i) { owners[i] = means.nearest(&sample[i * width]); });
    average(sample, width, owners, centres);
  }
  return means;
}

std::size_t Means::nearest(const float* x) const {
  if (count() == 1) return 0;
  std::vector<float> gaps(count());
  distances(x, gaps.data());
  return std::min_element(gaps.begin(), gaps.end()) - gaps.begin();
}

void Means::distances(const float* x, float* out) const {
  kernels().float_distances(x, every_row(centre(0), width_, order_), out);
}

void Means::dots(const float* x, float* out) const {
  kernels().float_dots(x, every_row(centre(0), width_, order_), out);
}

}  // namespace lvq
