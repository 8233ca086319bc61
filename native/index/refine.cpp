#include "index/refine.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <span>

#include "index/best.h"

namespace lvq {
namespace {

// A candidate this many standard deviations of the sketches' error behind the k-th is left out.
constexpr double kMargin = 2;

constexpr std::size_t kGroup = 4;  // Scored together, while the next are fetched.

}  // namespace

bool refine(const Vectors& vectors, Probe& probe, std::size_t k, std::size_t least,
            std::vector<Ranked>& candidates) {
  std::vector<Slot> slots(candidates.size());
  for (std::size_t i = 0; i < slots.size(); ++i) slots[i] = candidates[i].tag();
  const float farthest = candidates.back().distance();
  Best best(k);
  std::size_t done = 0;
  double squares = 0;
  const auto is_clear = [&](float estimate) {
    return estimate - best.bound() > kMargin * std::sqrt(squares / static_cast<double>(done));
  };

  std::array<float, kGroup> estimates{};
  while (done < slots.size() && (done < least || !is_clear(candidates[done].distance()))) {
    const std::span<const Slot> rest = std::span(slots).subspan(done);
    const std::size_t count = std::min(kGroup, rest.size());
    vectors.estimate_front(probe, rest.first(std::min(2 * kGroup, rest.size())), count,
                           done == 0 ? 0 : count, estimates.data());
    for (std::size_t i = 0; i < count; ++i, ++done) {
      const double error = estimates[i] - candidates[done].distance();
      squares += error * error;
      candidates[done] = {estimates[i], slots[done]};
      best.offer(candidates[done]);
    }
  }
  candidates.resize(done);
  std::sort(candidates.begin(), candidates.end());
  return is_clear(farthest);
}

}  // namespace lvq
