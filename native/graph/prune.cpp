#include "graph/prune.h"

#include <algorithm>
#include <limits>

#include "simd/dispatch.h"

namespace lvq {
namespace {

constexpr int kLimit = 63;
constexpr int kZero = 64;
constexpr std::size_t kAhead = 3;

}  // namespace

void Pruner::load(const Vectors& vectors, Slot node, std::span<const Slot> candidates) {
  slots_.assign(candidates.begin(), candidates.end());
  std::sort(slots_.begin(), slots_.end());
  slots_.erase(std::unique(slots_.begin(), slots_.end()), slots_.end());
  std::erase(slots_, node);
  const std::size_t count = slots_.size();
  for (std::size_t i = 0; i < std::min(kAhead, count); ++i) vectors.prefetch_whole(slots_[i]);

  width_ = vectors.width();
  origin_.resize(width_);
  decoded_.resize(width_);
  if (codes_.size() < count * width_) codes_.resize(count * width_);
  rounded_.resize(count);
  order_.resize(count);
  vectors.decode(node, origin_.data());
  for (std::size_t i = 0; i < count; ++i) {
    if (i + kAhead < count) vectors.prefetch_whole(slots_[i + kAhead]);
    vectors.decode(slots_[i], decoded_.data());
    rounded_[i] = kernels().round_difference(decoded_.data(), origin_.data(), 1, width_, kLimit,
                                             kZero, &codes_[i * width_]);
    order_[i] = {rounded_[i].squared_norm, static_cast<std::uint32_t>(i)};
  }
  std::sort(order_.begin(), order_.end());
}

std::vector<Slot> Pruner::choose(std::size_t degree) {
  gaps_.assign(order_.size(), std::numeric_limits<float>::infinity());
  dots_.resize(order_.size());
  open_.clear();
  for (const Ranked candidate : order_) open_.push_back(candidate.tag());

  std::vector<Slot> chosen;
  chosen.reserve(degree);
  for (const float alpha : {1.0F, kAlpha}) {
    for (std::size_t rank = 0; rank < open_.size() && chosen.size() < degree;) {
      const std::uint32_t place = open_[rank];
      if (alpha * gaps_[place] > rounded_[place].squared_norm) {
        chosen.push_back(slots_[place]);
        shade_later(rank);
      } else {
        rank++;
      }
    }
  }
  return chosen;
}

// Closes open_[rank], and with it each later candidate that not even the relaxed pass would take.
void Pruner::shade_later(std::size_t rank) {
  const std::uint32_t place = open_[rank];
  const std::span<const std::uint32_t> later = std::span(open_).subspan(rank + 1);
  const auto* codes = reinterpret_cast<const std::uint8_t*>(codes_.data());
  kernels().dots7(&codes_[place * width_], {codes, width_, width_, later.data(), later.size()},
                  dots_.data());
  const Rounded a = rounded_[place];
  const std::int32_t shift = kZero * (kZero * static_cast<std::int32_t>(width_) + a.sum);
  std::size_t kept = rank;
  for (std::size_t i = 0; i < later.size(); ++i) {
    const std::uint32_t other = later[i];
    const Rounded& b = rounded_[other];
    const float product = a.scale * b.scale * static_cast<float>(dots_[i] - shift - kZero * b.sum);
    gaps_[other] = std::min(gaps_[other], a.squared_norm + b.squared_norm - 2 * product);
    open_[kept] = other;
    kept += kAlpha * gaps_[other] > b.squared_norm ? 1 : 0;
  }
  open_.resize(kept);
}

[[gnu::noinline]] Pruner& this_thread_pruner() {
  thread_local Pruner pruner;
  return pruner;
}

}  // namespace lvq
