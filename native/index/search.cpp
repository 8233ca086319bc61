#include "index/search.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "graph/walk.h"
#include "index/best.h"
#include "index/input.h"
#include "index/refine.h"

namespace lvq {
namespace {

// A walk scores about this many vectors for each place in its window, and each costs this many
// times what it would in a scan.
constexpr double kScoresPerPlace = 20;
constexpr double kWalkCost = 2;

// How many standard deviations of the first level's error reranking allows for.
constexpr double kWalkMargin = 2.5;
constexpr double kScanMargin = 4;

// If even a walk's last candidate is within this many of the top k, the first level cannot tell
// these vectors apart (a tight cluster, say), and the walk is repeated with a wider window.
constexpr double kBlindMargin = 1.5;
constexpr std::size_t kWidening = 4;

constexpr std::size_t kScanAhead = 16;  // Rows to prefetch. A scan knows them all in advance.

constexpr std::size_t kLeastEvidence = 8;  // Errors seen, before their spread is trusted.

class Search {
 public:
  Search(const Contents& contents, const SearchOptions& options, Slot skip)
      : slots_(*contents.slots),
        vectors_(*contents.vectors),
        guide_(contents.guidance.current.get()),
        graph_(contents.graph.get()),
        unlinked_(contents.unlinked->slots()),
        has_zeros_(contents.has_zeros),
        mask_(options.mask ? &*options.mask : nullptr),
        options_(options),
        skip_(skip),
        matches_(mask_ ? std::min(mask_->count(), slots_.live_count()) : slots_.live_count()),
        known_live_(slots_.live_count() == slots_.end() ? slots_.live_count() : 0) {}

  Answer run(const Options& index, const float* query) {
    if (matches_ == 0) return {};
    Probe& probe = walker_.probe;
    probe.query.resize(vectors_.width());
    all_tie_ = !prepare(query, index, probe.query.data());
    vectors_.aim(probe, index.metric);
    if (walk()) {
      add_unlinked();
      if (!may_have_missed_zeros(index.metric)) return std::move(answer_);
    }
    answer_.scanned = true;
    scan([&](auto visit) { for_each_slot(mask_, slots_.end(), visit); });
    return std::move(answer_);
  }

 private:
  [[nodiscard]] bool is_live(Slot slot) const { return slot < known_live_ || slots_.is_live(slot); }

  [[nodiscard]] bool is_match(Slot slot) const {
    return (mask_ == nullptr || mask_->has(slot)) && is_live(slot) && slot != skip_;
  }

  [[nodiscard]] bool admits(Slot node) const {
    for (Slot slot = node; slot != kNoSlot; slot = graph_->next_twin(slot)) {
      if (is_match(slot)) return true;
    }
    return false;
  }

  // Zero vectors score 0, and are in the graph only under l2.
  [[nodiscard]] bool may_have_missed_zeros(Metric metric) const {
    return has_zeros_ && score_of(answer_.nearest.back().distance(), metric) < 0;
  }

  // False if a scan should answer instead: it is cheaper, the matches lie too far from the query,
  // or too few were found.
  bool walk() {
    if (graph_ == nullptr || options_.window == 0 || graph_->node_count() == 0) return false;
    std::size_t window = options_.window;
    std::size_t capacity = std::max(options_.capacity, options_.k + kLeastEvidence);
    if (guide_ != nullptr && aim_guide()) {
      const std::size_t wanted = capacity + std::max(capacity, window);  // Its order is rough.
      if (!walk_once(*guide_, walker_.guide_probe, window, wanted)) return false;
      if (candidates_.size() >= wanted && answer_from_guide()) return true;
    }
    for (capacity = std::max(capacity, window);; window = capacity *= kWidening) {
      if (!walk_once(vectors_, walker_.probe, window, capacity)) return false;
      // A walk that ran out of nodes has met them all, so reranking them all makes it exact.
      const bool met_all = candidates_.size() < capacity;
      const double margin = met_all ? std::numeric_limits<double>::infinity() : kWalkMargin;
      const double clearance = rerank(margin, /*with_twins=*/true);
      if (answer_.nearest.size() < std::min(options_.k, matches_)) return false;
      if (met_all || clearance >= kBlindMargin) return true;
    }
  }

  // False if the guide would mislead this query.
  bool aim_guide() {
    Probe& probe = walker_.probe;
    Graph::Entries space;
    return guide_->aim(walker_.guide_probe, probe.query.data(), probe.metric) &&
           !guide_->is_blind_to_some(walker_.guide_probe, graph_->entries(space));
  }

  // False if it was too coarse, and the first level should be walked instead.
  bool answer_from_guide() {
    const std::size_t k = options_.k;
    // Some errors are far beyond the usual, so a wider window must also refine more.
    const std::size_t least = std::max(k + kLeastEvidence, options_.window);
    const bool is_clear = refine(vectors_, *guide_, walker_.probe, k, least, candidates_);
    answer_.scored += candidates_.size();
    return is_clear && rerank(kWalkMargin, /*with_twins=*/true) >= kBlindMargin &&
           answer_.nearest.size() == k;
  }

  bool walk_once(const Points& points, Probe& probe, std::size_t window, std::size_t capacity) {
    if (options_.prefetch != 0) probe.ahead = options_.prefetch;
    const auto matches = static_cast<double>(matches_);
    const double rate = matches / static_cast<double>(slots_.used_count());
    const double plain_scores = kScoresPerPlace * static_cast<double>(std::max(window, options_.k));
    if (rate < 0.5 && kWalkCost * plain_scores / rate > matches) return false;
    const WalkLimits limits{
        // Inner products have no least value to take ratios from.
        .window = walker_.probe.metric == Metric::kDot ? Window::fixed(window)
                                                       : Window::elastic(window, options_.k),
        .capacity = capacity,
        .budget = static_cast<std::size_t>(std::max(matches / kWalkCost, 8 * plain_scores)) +
                  2 * Graph::kMaxEntries,
        .skip = skip_ != kNoSlot && graph_->next_twin(skip_) == kNoSlot ? skip_ : kNoSlot};
    // Spares a cache miss per candidate. Reranking drops any that are staged meanwhile.
    const bool all_match = mask_ == nullptr && matches_ == slots_.used_count();
    const bool finished = walker_.run(*graph_, points, probe, limits,
                                      [&](Slot node) { return all_match || admits(node); });
    answer_.scored += walker_.scored();
    if (!finished) return false;
    const SearchBuffer& found = walker_.buffer;
    candidates_.clear();
    candidates_.reserve(found.size());
    for (std::size_t i = 0; i < found.size(); ++i) {
      candidates_.emplace_back(found.distance(i), found.slot(i));
    }
    return true;
  }

  void add_unlinked() {
    if (unlinked_.empty()) return;
    const std::vector<Ranked> walked = std::move(answer_.nearest);
    scan([&](auto visit) {
      for (const Slot slot : unlinked_) visit(slot, mask_ == nullptr || mask_->has(slot));
    });
    // One that was linked during the walk may have been found both ways.
    std::vector<Ranked>& nearest = answer_.nearest;
    nearest.insert(nearest.end(), walked.begin(), walked.end());
    std::sort(nearest.begin(), nearest.end());
    const auto repeats = std::ranges::unique(nearest, {}, &Ranked::tag);
    nearest.erase(repeats.begin(), repeats.end());
    nearest.resize(std::min(nearest.size(), options_.k));
  }

  // `for_each(visit)` calls visit(slot, passes) for the slots to choose from.
  template <typename ForEach>
  void scan(ForEach for_each) {
    walker_.probe.ahead = kScanAhead;
    for (std::size_t capacity = 2 * options_.k + 32;; capacity *= 8) {
      candidates_ = shortlist(for_each, capacity);
      if (rerank(kScanMargin, /*with_twins=*/false) >= kScanMargin) return;
      if (candidates_.size() < capacity) return;
    }
  }

  // The matches with the least estimates, in order.
  template <typename ForEach>
  std::vector<Ranked> shortlist(ForEach for_each, std::size_t capacity) {
    constexpr std::size_t kBatch = 256;
    Shortlist best(capacity);
    std::array<Slot, kBatch> batch;
    std::array<float, kBatch> distances;
    std::size_t count = 0;
    const auto flush = [&] {
      vectors_.estimate(walker_.probe, {batch.data(), count}, distances.data());
      best.offer({batch.data(), count}, distances.data());
      answer_.scored += count;
      count = 0;
    };
    for_each([&](Slot slot, bool passes) {
      batch[count] = slot;
      count += static_cast<int>(passes) & static_cast<int>(is_live(slot)) &
               static_cast<int>(slot != skip_);
      if (count == kBatch) flush();
    });
    flush();
    return std::move(best).sorted();
  }

  // Scores candidates in full, in order, until the next is `margin` standard deviations of the
  // errors seen so far from making the top k. Returns how many that was for the last one looked at.
  double rerank(double margin, bool with_twins) {
    constexpr std::size_t kAhead = 2;
    const std::size_t size = candidates_.size();
    const auto fetch = [&](std::size_t i) {
      if (i >= size) return;
      const Slot slot = candidates_[i].tag();
      vectors_.prefetch_whole(slot);
      slots_.prefetch_slot(slot);
      if (with_twins) graph_->prefetch_twin(slot);
    };
    for (std::size_t i = 0; i < kAhead; ++i) fetch(i);
    Best best(options_.k);
    double count = 0, squares = 0, clearance = 0;
    for (std::size_t i = 0; i < size; ++i) {
      const float estimate = candidates_[i].distance();
      if (best.full() && i >= kLeastEvidence) {
        const double deviation = std::sqrt(squares / count);
        const bool is_exact = deviation <= 1e-6 * std::abs(estimate) || all_tie_;
        clearance = is_exact ? margin : (estimate - best.bound()) / deviation;
        if (clearance >= margin) break;
      }
      fetch(i + kAhead);
      Slot slot = candidates_[i].tag();
      for (; slot != kNoSlot; slot = with_twins ? graph_->next_twin(slot) : kNoSlot) {
        if (!is_match(slot)) continue;
        const float distance = vectors_.distance(walker_.probe, slot);
        best.offer({distance, slot});
        const double error = distance - estimate;
        count += 1;
        squares += error * error;
      }
    }
    answer_.nearest = std::move(best).sorted();
    return clearance;
  }

  const SlotTable& slots_;
  const Vectors& vectors_;
  const Guide* guide_;
  const Graph* graph_;
  std::span<const Slot> unlinked_;
  bool has_zeros_;
  const Mask* mask_;
  const SearchOptions& options_;
  Slot skip_;
  std::size_t matches_;
  std::size_t known_live_;  // Slots below this need no look-up, which would miss the cache.
  bool all_tie_ = false;    // A zero query under cosine.
  Walker& walker_ = this_thread_walker();
  std::vector<Ranked> candidates_;  // By estimate.
  Answer answer_;
};

}  // namespace

Answer search_one(const Contents& contents, const Options& index, const float* query,
                  const SearchOptions& options, Slot skip) {
  return Search(contents, options, skip).run(index, query);
}

float score_of(float distance, Metric metric) {
  if (metric == Metric::kCosine) return std::clamp(1 - distance / 2, -1.0F, 1.0F);
  return 0 - (metric == Metric::kDot ? distance : std::sqrt(distance));  // 0 - 0 is not -0.
}

}  // namespace lvq
