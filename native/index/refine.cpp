#include "index/refine.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <span>

#include "index/best.h"
#include "simd/dispatch.h"

namespace lvq {
namespace {

// A candidate this many standard deviations of the guide's error behind the k-th is left out.
constexpr double kMargin = 2;

// If even the last is within the first of these, the guide cannot tell these vectors apart. Up to
// the second, it may be: the best of any random order seem ahead of the rest.
constexpr double kBlindMargin = 0.5;
constexpr double kSureMargin = 3;

constexpr std::size_t kGroup = 8;  // Scored together, while the next are fetched.

float coarse_distance(const Points& points, Slot a, Slot b, AlignedVector<float>& space) {
  const std::size_t width = points.width();
  space.resize(std::max(space.size(), 2 * width));
  points.decode_coarse(a, space.data());
  points.decode_coarse(b, &space[width]);
  return pair_sum(kernels().float_distances, space.data(), &space[width], width);
}

}  // namespace

bool refine(const Vectors& vectors, const Guide& guide, Probe& probe, std::size_t k,
            std::size_t least, std::vector<Ranked>& candidates) {
  std::vector<Slot> slots(candidates.size());
  for (std::size_t i = 0; i < slots.size(); ++i) slots[i] = candidates[i].tag();
  const float farthest = candidates.back().distance();
  Best best(k);
  std::size_t done = 0;
  double sum = 0, squares = 0;
  // What the projection loses of the query shifts all errors alike.
  const auto is_clear = [&](float estimate, double margin) {
    const double shift = sum / static_cast<double>(done);
    const double variance = std::max(0.0, squares / static_cast<double>(done) - shift * shift);
    return estimate + shift - best.bound() > margin * std::sqrt(variance);
  };

  std::array<float, kGroup> estimates{};
  while (done < slots.size() && (done < least || !is_clear(candidates[done].distance(), kMargin))) {
    const std::span<const Slot> rest = std::span(slots).subspan(done);
    const std::size_t count = std::min(kGroup, rest.size());
    vectors.estimate_front(probe, rest.first(std::min(2 * kGroup, rest.size())), count,
                           done == 0 ? 0 : count, estimates.data());
    for (std::size_t i = 0; i < count; ++i, ++done) {
      const double error = estimates[i] - candidates[done].distance();
      sum += error;
      squares += error * error;
      candidates[done] = {estimates[i], slots[done]};
      best.offer(candidates[done]);
    }
  }
  candidates.resize(done);
  std::sort(candidates.begin(), candidates.end());
  if (is_clear(farthest, kSureMargin)) return true;
  const Slot first = candidates.front().tag();
  const Slot last = candidates[std::min(done, k + 3) - 1].tag();
  return is_clear(farthest, kBlindMargin) &&
         Guide::is_faithful(coarse_distance(guide, first, last, probe.decoded),
                            coarse_distance(vectors, first, last, probe.decoded));
}

}  // namespace lvq
