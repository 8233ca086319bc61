#include "index/search.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <limits>

#include "graph/walk.h"
#include "index/input.h"

namespace lvq {
namespace {

// A walk scores about this many vectors for each place in its window, and each costs this many
// times what it would in a scan.
constexpr double kScoresPerPlace = 16;
constexpr double kWalkCost = 1.5;

// How many standard deviations of the first level's error reranking allows for.
constexpr double kWalkMargin = 2.5;
constexpr double kScanMargin = 4;

// The k least of a stream.
class Best {
 public:
  explicit Best(std::size_t k) : k_(k) {}

  [[nodiscard]] bool full() const { return heap_.size() == k_; }
  [[nodiscard]] float bound() const {
    return full() ? heap_.front().distance() : std::numeric_limits<float>::infinity();
  }

  void offer(Ranked entry) {
    if (full()) {
      if (!(entry < heap_.front())) return;
      std::pop_heap(heap_.begin(), heap_.end());
      heap_.pop_back();
    }
    heap_.push_back(entry);
    std::push_heap(heap_.begin(), heap_.end());
  }

  std::vector<Ranked> sorted() && {
    std::sort_heap(heap_.begin(), heap_.end());
    return std::move(heap_);
  }

 private:
  std::size_t k_;
  std::vector<Ranked> heap_;
};

class Search {
 public:
  Search(const Contents& contents, const SearchOptions& options, Slot skip)
      : slots_(*contents.slots),
        vectors_(*contents.vectors),
        graph_(contents.graph.get()),
        mask_(options.mask ? &*options.mask : nullptr),
        options_(options),
        skip_(skip),
        matches_(mask_ ? std::min(mask_->count(), slots_.live_count()) : slots_.live_count()) {}

  Answer run(const Options& index, const float* query) {
    if (matches_ == 0) return {};
    Probe& probe = walker_.probe;
    probe.query.resize(vectors_.width());
    prepare(query, index, probe.query.data());
    vectors_.aim(probe, index.metric);
    if (options_.prefetch != 0) probe.ahead = options_.prefetch;
    if (!walk() || may_have_missed_zeros(index.metric)) scan();
    return std::move(answer_);
  }

 private:
  [[nodiscard]] bool is_match(Slot slot) const {
    return (mask_ == nullptr || mask_->has(slot)) && slots_.is_live(slot) && slot != skip_;
  }

  [[nodiscard]] bool admits(Slot node) const {
    for (Slot slot = node; slot != kNoSlot; slot = graph_->next_twin(slot)) {
      if (is_match(slot)) return true;
    }
    return false;
  }

  // Under cosine, zero vectors score 0 and are not in the graph.
  [[nodiscard]] bool may_have_missed_zeros(Metric metric) const {
    return metric == Metric::kCosine && answer_.nearest.back().distance() > 2 &&
           graph_->node_count() + graph_->twin_count() < slots_.used_count();
  }

  // False if a scan should answer instead: it is cheaper, the matches lie too far from the query,
  // or too few were found.
  bool walk() {
    if (graph_ == nullptr || options_.window == 0) return false;
    const std::size_t window = std::max(options_.window, options_.k);
    const auto matches = static_cast<double>(matches_);
    const double rate = matches / static_cast<double>(slots_.used_count());
    const double plain_scores = kScoresPerPlace * static_cast<double>(window);
    if (rate < 0.5 && kWalkCost * plain_scores / rate > matches) return false;
    const WalkLimits limits{
        .window = window,
        .capacity = std::max(window, options_.capacity),
        .budget = static_cast<std::size_t>(std::max(matches / kWalkCost, 8 * plain_scores)) +
                  2 * Graph::kMaxEntries,
        .skip = skip_ != kNoSlot && graph_->next_twin(skip_) == kNoSlot ? skip_ : kNoSlot};
    const bool finished =
        walker_.run(*graph_, vectors_, limits, [&](Slot node) { return admits(node); });
    answer_.scored = walker_.scored();
    if (!finished) return false;
    std::vector<Ranked> candidates;
    const SearchBuffer& found = walker_.buffer;
    candidates.reserve(found.size());
    for (std::size_t i = 0; i < found.size(); ++i) {
      if (found.admitted(i)) candidates.emplace_back(found.distance(i), found.slot(i));
    }
    rerank(candidates, kWalkMargin, /*with_twins=*/true);
    return answer_.nearest.size() >= std::min(options_.k, matches_);
  }

  void scan() {
    answer_.scanned = true;
    for (std::size_t capacity = 2 * options_.k + 32;; capacity *= 8) {
      const std::vector<Ranked> candidates = shortlist(capacity);
      if (rerank(candidates, kScanMargin, /*with_twins=*/false)) return;
      if (candidates.size() < capacity) return;
    }
  }

  // The matches with the least estimates, in order.
  std::vector<Ranked> shortlist(std::size_t capacity) {
    constexpr std::size_t kBatch = 256;
    constexpr std::size_t kWord = sizeof(std::uint64_t);
    Best best(capacity);
    std::array<Slot, kBatch + kWord> batch;
    std::array<float, kBatch + kWord> distances;
    std::size_t count = 0;
    const auto flush = [&] {
      vectors_.estimate(walker_.probe, {batch.data(), count}, distances.data());
      float bound = best.bound();
      for (std::size_t i = 0; i < count; ++i) {
        if (distances[i] > bound) continue;
        best.offer({distances[i], batch[i]});
        bound = best.bound();
      }
      answer_.scored += count;
      count = 0;
    };
    const std::size_t end = mask_ ? std::min(mask_->bytes().size(), slots_.end()) : slots_.end();
    for (std::size_t start = 0; start < end; start += kWord) {
      if (mask_ != nullptr && start + kWord <= end) {
        std::uint64_t word = 0;
        std::memcpy(&word, &mask_->bytes()[start], kWord);
        if (word == 0) continue;
      }
      for (auto slot = static_cast<Slot>(start); slot < std::min(start + kWord, end); ++slot) {
        batch[count] = slot;
        const bool passes = mask_ == nullptr || mask_->bytes()[slot] != 0;
        count += static_cast<int>(passes) & static_cast<int>(slots_.is_live(slot)) &
                 static_cast<int>(slot != skip_);
      }
      if (count >= kBatch) flush();
    }
    flush();
    return std::move(best).sorted();
  }

  // Scores candidates in full, in order, until the errors seen so far say that the next cannot
  // make the top k. False if they ran out first.
  bool rerank(const std::vector<Ranked>& candidates, double margin, bool with_twins) {
    constexpr std::size_t kAhead = 4;
    constexpr std::size_t kLeastEvidence = 8;
    for (std::size_t i = 0; i < std::min(kAhead, candidates.size()); ++i) {
      vectors_.prefetch_whole(candidates[i].tag());
    }
    Best best(options_.k);
    double count = 0, sum = 0, squares = 0;
    std::size_t i = 0;
    for (; i < candidates.size(); ++i) {
      const float estimate = candidates[i].distance();
      if (best.full() && i >= kLeastEvidence) {
        const double mean = sum / count;
        const double deviation = std::sqrt(std::max(0.0, squares / count - mean * mean));
        if (estimate + mean - margin * deviation >= best.bound()) break;
      }
      if (i + kAhead < candidates.size()) vectors_.prefetch_whole(candidates[i + kAhead].tag());
      Slot slot = candidates[i].tag();
      for (; slot != kNoSlot; slot = with_twins ? graph_->next_twin(slot) : kNoSlot) {
        if (!is_match(slot)) continue;
        const float distance = vectors_.distance(walker_.probe, slot);
        best.offer({distance, slot});
        const double error = distance - estimate;
        count += 1;
        sum += error;
        squares += error * error;
      }
    }
    answer_.nearest = std::move(best).sorted();
    return i < candidates.size();
  }

  const SlotTable& slots_;
  const Vectors& vectors_;
  const Graph* graph_;
  const Mask* mask_;
  const SearchOptions& options_;
  Slot skip_;
  std::size_t matches_;
  Walker& walker_ = this_thread_walker();
  Answer answer_;
};

}  // namespace

Mask::Mask(std::span<const std::uint8_t> bytes) : bytes_(bytes) {
  // Byte-wide sums vectorise far better than wide ones.
  for (std::size_t start = 0; start < bytes.size(); start += 240) {
    std::uint8_t part = 0;
    const std::size_t end = std::min(bytes.size(), start + 240);
    for (std::size_t i = start; i < end; ++i) part += bytes[i] != 0 ? 1 : 0;
    count_ += part;
  }
}

Answer search_one(const Contents& contents, const Options& index, const float* query,
                  const SearchOptions& options, Slot skip) {
  return Search(contents, options, skip).run(index, query);
}

float score_of(float distance, Metric metric) {
  if (metric == Metric::kCosine) return std::clamp(1 - distance / 2, -1.0F, 1.0F);
  return 0 - (metric == Metric::kDot ? distance : std::sqrt(distance));  // 0 - 0 is not -0.
}

}  // namespace lvq
