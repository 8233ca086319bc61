#include "words/max_score.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <limits>
#include <utility>

namespace lvq {
namespace {

constexpr float kSaturation = 1.2F;    // BM25's k1,
constexpr float kLengthShare = 0.75F;  // and its b.
constexpr float kFixedPart = kSaturation * (1 - kLengthShare);
constexpr double kRoundingMargin = 1 + 1e-6;

// Of the threshold. If the passive terms could all but reach it, every nominee would be looked up.
constexpr double kPassiveShare = 0.8;

constexpr Doc kWindow = 4096;
constexpr Doc kFirstWindow = 128;  // Until there is a threshold, every posting is scored.
constexpr std::size_t kListedAtOnce = 64;

constexpr auto kIsBetter = [](const Scored& left, const Scored& right) {
  return left.score > right.score || (left.score == right.score && left.doc < right.doc);
};

}  // namespace

double full_score(std::size_t holders, std::size_t texts) {
  const auto others = static_cast<double>(texts - std::min(texts, holders));
  return (kSaturation + 1) * std::log1p((others + 0.5) / (static_cast<double>(holders) + 0.5));
}

MaxScore::MaxScore(const Documents& documents, double average_length, std::size_t k,
                   std::optional<std::span<const std::uint8_t>> flags)
    : documents_(documents),
      flags_(flags),
      per_term_(static_cast<float>(kSaturation * kLengthShare / average_length)),
      k_(k) {}

float MaxScore::score(float weight, Posting posting) const {
  const auto count = static_cast<float>(posting.count);
  const auto length = static_cast<float>(documents_.lengths[posting.doc]);
  return weight * count / (count + kFixedPart + per_term_ * length);
}

bool MaxScore::admits(Doc doc) const {
  const Slot slot = documents_.slots[doc];
  return flags_ ? slot < flags_->size() && (*flags_)[slot] != 0 : slot != kNoSlot;
}

void MaxScore::start(std::span<const WeightedList> lists) {
  terms_.clear();
  terms_.reserve(lists.size());
  for (const auto& [list, weight] : lists) {
    if (list.size == 0) continue;
    terms_.push_back({Cursor(list, documents_.lengths), weight, static_cast<double>(list.size)});
  }
}

void MaxScore::rank(std::span<const WeightedList> lists, Doc from, Doc to) {
  start(lists);
  if (!terms_.empty()) sums_.resize(std::min(kWindow, to - from));
  for (Doc width = kFirstWindow; from < to && !terms_.empty() && k_ != 0;) {
    const Doc end = from + std::min(width, to - from);
    bound_terms(from, end);
    const std::size_t passive =
        std::ranges::upper_bound(totals_, kPassiveShare * threshold_) - totals_.begin() - 1;
    if (passive < order_.size()) {
      nominate(passive, from, end);
      complete(passive);
    }
    from = end;
    width = std::min(kWindow, 2 * width);
  }
}

void MaxScore::rank_listed(std::span<const WeightedList> lists, std::span<const Doc> listed) {
  start(lists);
  while (!listed.empty() && !terms_.empty() && k_ != 0) {
    const std::span<const Doc> some = listed.first(std::min(kListedAtOnce, listed.size()));
    if (best_.size() + some.size() > k_) {
      bound_terms(some.front(), some.back() + 1);
    } else {
      take_all_terms();
    }
    candidates_.clear();
    for (const Doc doc : some) candidates_.push_back({0, doc});
    complete(order_.size());
    listed = listed.subspan(some.size());
  }
}

void MaxScore::bound_terms(Doc from, Doc to) {
  order_.clear();
  for (Term& term : terms_) {
    const Peak peak = term.cursor.peak(from, to);
    if (peak.most_count == 0) continue;
    const double fixed = peak.most_count == Peak::kMost ? 0 : kFixedPart / peak.most_count;
    term.bound = kRoundingMargin * term.weight / (1 + fixed + per_term_ * peak.least_ratio);
    order_.push_back(&term);
  }
  std::ranges::sort(order_, {}, [](const Term* term) { return term->bound / term->size; });
  totals_.assign(1, 0);
  for (const Term* term : order_) totals_.push_back(totals_.back() + term->bound);
}

// When every candidate has room, bounds would drop none.
void MaxScore::take_all_terms() {
  order_.clear();
  for (Term& term : terms_) order_.push_back(&term);
  totals_.assign(order_.size() + 1, std::numeric_limits<double>::infinity());
}

// Scores every posting of the terms past the passive ones.
void MaxScore::nominate(std::size_t passive, Doc from, Doc to) {
  double* sums = sums_.data();
  std::array<std::uint64_t, kWindow / 64> seen{};
  const std::size_t words = (to - from + 63) / 64;
  for (std::size_t place = passive; place < order_.size(); ++place) {
    const float weight = order_[place]->weight;
    order_[place]->cursor.for_each(from, to, [&](Posting posting) {
      const Doc at = posting.doc - from;
      sums[at] += score(weight, posting);
      seen[at / 64] |= std::uint64_t{1} << (at % 64);
    });
  }
  candidates_.clear();
  const double needed = threshold_ - totals_[passive];
  for (std::size_t word = 0; word < words; ++word) {
    for (std::uint64_t bits = seen[word]; bits != 0; bits &= bits - 1) {
      const auto at = static_cast<Doc>(64 * word + std::countr_zero(bits));
      const double sum = std::exchange(sums[at], 0);
      // Without a filter few are turned away, so that test waits until they are offered.
      if (sum > needed && (!flags_ || admits(from + at))) candidates_.push_back({sum, from + at});
    }
  }
}

// Adds the passive terms to the candidates' scores, dropping each that can no longer make it.
void MaxScore::complete(std::size_t passive) {
  while (passive-- > 0 && !candidates_.empty()) {
    Term& term = *order_[passive];
    const double needed = threshold_ - totals_[passive];
    std::size_t kept = 0;
    for (Scored candidate : candidates_) {
      candidate.score += score(term.weight, {candidate.doc, term.cursor.count_in(candidate.doc)});
      candidates_[kept] = candidate;
      kept += candidate.score > needed ? 1 : 0;
    }
    candidates_.resize(kept);
  }
  for (const Scored candidate : candidates_) {
    if (candidate.score > threshold_ && admits(candidate.doc)) offer(candidate);
  }
}

void MaxScore::offer(Scored scored) {
  if (best_.size() == k_) {
    std::ranges::pop_heap(best_, kIsBetter);
    best_.pop_back();
  }
  best_.push_back(scored);
  std::ranges::push_heap(best_, kIsBetter);
  if (best_.size() == k_) threshold_ = best_.front().score;
}

std::vector<Scored> MaxScore::finish() {
  std::ranges::sort(best_, kIsBetter);
  return std::move(best_);
}

}  // namespace lvq
