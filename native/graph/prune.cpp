#include "graph/prune.h"

#include <algorithm>
#include <limits>

#include "simd/dispatch.h"

namespace lvq {
namespace {

constexpr int kLimit = 63;
constexpr int kZero = 64;
constexpr std::size_t kAhead = 3;

// Coarse codes are checked on a candidate past the few that may be near-copies of the node.
constexpr std::size_t kCheckedRank = 3;

}  // namespace

bool Pruner::load(const BuildContext& context, Slot node, std::span<const Slot> candidates,
                  bool guided) {
  node_ = node;
  slots_.assign(candidates.begin(), candidates.end());
  std::erase(slots_, node);
  const Inversion inversion(context.weights, node);
  if (slots_.empty()) {
    order_.clear();
    return true;
  }
  const bool is_guided = guided && context.guide != nullptr;
  context.vectors.prefetch_whole(node);
  round_all<false>(is_guided ? static_cast<const Points&>(*context.guide) : context.vectors,
                   inversion);
  const std::size_t rank = std::min(kCheckedRank, order_.size() - 1);
  const float seen = rounded_[order_[rank].tag()].squared_norm;
  const float truth = true_distance(context.vectors, rank);
  if (Guide::is_faithful(seen, truth)) return true;
  round_all<true>(context.vectors, inversion);
  return !is_guided;
}

template <bool kWhole, typename Source>
void Pruner::round_all(const Source& points, Inversion inversion) {
  const auto fetch = [&](std::size_t i) {
    if (i >= slots_.size()) return;
    if constexpr (kWhole)
      points.prefetch_whole(slots_[i]);
    else
      points.prefetch_coarse(slots_[i]);
  };
  const auto decode = [&](Slot slot, float* out) {
    if constexpr (kWhole)
      points.decode(slot, out);
    else
      points.decode_coarse(slot, out);
  };
  const std::size_t count = slots_.size();
  for (std::size_t i = 0; i < kAhead; ++i) fetch(i);
  width_ = points.width();
  origin_.resize(std::max(origin_.size(), width_));
  decoded_.resize(origin_.size());
  if (codes_.size() < count * width_) codes_.resize(count * width_);
  rounded_.resize(count);
  ratios_.resize(count);
  order_.resize(count);
  decode(node_, origin_.data());
  for (std::size_t i = 0; i < count; ++i) {
    fetch(i + kAhead);
    decode(slots_[i], decoded_.data());
    rounded_[i] = kernels().round_difference(decoded_.data(), origin_.data(), 1, width_, kLimit,
                                             kZero, &codes_[i * width_]);
    ratios_[i] = inversion.ratio(slots_[i]);
    order_[i] = {ratios_[i] * rounded_[i].squared_norm, static_cast<std::uint32_t>(i)};
  }
  std::sort(order_.begin(), order_.end());
}

float Pruner::true_distance(const Vectors& vectors, std::size_t rank) {
  const Slot slot = slots_[order_[rank].tag()];
  vectors.prefetch_whole(slot);
  origin_.resize(std::max(origin_.size(), vectors.width()));
  decoded_.resize(origin_.size());
  vectors.decode(node_, origin_.data());
  vectors.decode(slot, decoded_.data());
  return pair_sum(kernels().float_distances, origin_.data(), decoded_.data(), vectors.width());
}

Ranked Pruner::nearest(const BuildContext& context) {
  return {true_distance(context.vectors, 0), slots_[order_[0].tag()]};
}

std::vector<Slot> Pruner::choose(std::size_t degree) {
  gaps_.assign(order_.size(), std::numeric_limits<float>::infinity());
  compared_.assign(order_.size(), 0);
  dots_.resize(order_.size() + kSpareDots);
  taken_.clear();
  open_.clear();
  for (const Ranked candidate : order_) open_.push_back(candidate.tag());
  while (!open_.empty() && taken_.size() < degree) take_nearest_open();

  // The relaxed pass makes only those comparisons that the strict one left out.
  const std::size_t strict = taken_.size();
  std::size_t ahead = 0;  // Of the strictly taken, how many rank before this candidate.
  for (std::size_t rank = 0; rank < order_.size() && taken_.size() < degree; ++rank) {
    const std::uint32_t place = order_[rank].tag();
    if (ahead < strict && taken_[ahead] == place) {
      ahead++;
    } else if (kAlpha * gaps_[place] > rounded_[place].squared_norm) {
      open_.assign(taken_.data() + compared_[place], taken_.data() + ahead);
      open_.insert(open_.end(), taken_.data() + strict, taken_.data() + taken_.size());
      if (is_clear_of(place, open_)) taken_.push_back(place);
    }
  }
  std::vector<Slot> chosen(taken_.size());
  for (std::size_t i = 0; i < chosen.size(); ++i) chosen[i] = slots_[taken_[i]];
  return chosen;
}

template <typename Visit>
void Pruner::compare(std::uint32_t place, std::span<const std::uint32_t> others, Visit visit) {
  const auto* codes = reinterpret_cast<const std::uint8_t*>(codes_.data());
  std::int32_t* dots = dots_.data();
  kernels().dots7(&codes_[place * width_], {codes, width_, width_, others.data(), others.size()},
                  dots);
  const Rounded* rounded = rounded_.data();
  const Rounded a = rounded[place];
  const std::int32_t shift = kZero * (kZero * static_cast<std::int32_t>(width_) + a.sum);
  for (std::size_t i = 0; i < others.size(); ++i) {
    const std::uint32_t other = others[i];
    const Rounded b = rounded[other];
    const float product = a.scale * b.scale * static_cast<float>(dots[i] - shift - kZero * b.sum);
    visit(other, a.squared_norm + b.squared_norm - 2 * product, b.squared_norm);
  }
}

// In the rule, a candidate's own ratio would be on both sides. So only the taken one's appears.
void Pruner::take_nearest_open() {
  std::uint32_t* open = open_.data();
  float* gaps = gaps_.data();
  std::uint32_t* compared = compared_.data();
  const std::uint32_t place = open[0];
  const float ratio = ratios_[place];
  taken_.push_back(place);
  const auto taken = static_cast<std::uint32_t>(taken_.size());
  std::size_t kept = 0;
  compare(place, std::span(open_).subspan(1), [&](std::uint32_t other, float gap, float distance) {
    gaps[other] = ratio * gap;  // Only the last matters: it alone can be below the distance.
    compared[other] = taken;
    open[kept] = other;
    kept += ratio * gap > distance ? 1 : 0;
  });
  open_.resize(kept);
}

bool Pruner::is_clear_of(std::uint32_t place, std::span<const std::uint32_t> taken) {
  float least = std::numeric_limits<float>::infinity();
  compare(place, taken, [&](std::uint32_t other, float gap, float /*distance*/) {
    least = std::min(least, ratios_[other] * gap);
  });
  return kAlpha * least > rounded_[place].squared_norm;
}

[[gnu::noinline]] Pruner& this_thread_pruner() {
  thread_local Pruner pruner;
  return pruner;
}

}  // namespace lvq
