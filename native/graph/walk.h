// Greedy best-first search (algorithm 1 of the paper), on the probe's quick estimates.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <span>
#include <vector>

#include "graph/graph.h"
#include "graph/search_buffer.h"
#include "quantize/points.h"

namespace lvq {

struct WalkLimits {
  Window window;             // Stop when all the nodes that it covers are expanded.
  std::size_t capacity = 1;  // Keep at least this many admitted nodes.
  std::size_t budget = std::numeric_limits<std::size_t>::max();  // Give up after so many scores.
  Slot skip = kNoSlot;  // Walk as if this node were absent.
};

// One thread's working space for walks. After run(), it holds the outcome.
class Walker {
 public:
  Probe probe;  // Working space for callers, as is the next.
  Probe guide_probe;
  SearchBuffer buffer;
  std::vector<Slot> expanded;
  std::vector<float> entry_distances;

  // admits(node) tells whether a node may be a result. False if the budget ran out.
  template <typename Admits>
  bool run(const Graph& graph, const Points& points, Probe& aimed, const WalkLimits& limits,
           Admits admits) {
    begin(graph, limits);
    Graph::Entries space;
    for (const Slot entry : graph.entries(space))
      met_count_ = meet(visited_.data(), met_.data(), entry, met_count_);
    std::size_t scored = limits.skip == kNoSlot ? 0 : 1;
    const std::span<const Slot> entries(met_.data() + scored, met_count_ - scored);
    points.estimate(aimed, entries, distances_.data());
    entry_distances.assign(&distances_[0], &distances_[entries.size()]);
    offer(best_entries(entries, limits.window.width()), admits);

    // met_[scored, met_count_) is a queue that is scored a step at a time, while the next step's
    // rows are fetched. It is refilled before it runs dry, so that memory is never left idle.
    const std::size_t step = std::min(aimed.ahead, kStep);
    std::size_t fetched = scored = met_count_;
    while (scored <= limits.budget) {
      while (met_count_ - scored <= 2 * step && expand_next(graph)) {
      }
      if (scored == met_count_) return true;
      if (const Slot next = buffer.peek(); next != kNoSlot) graph.prefetch_neighbors(next);
      const std::size_t count = std::min(step, fetched - scored);
      const std::size_t end = std::min(met_count_, scored + count + step);
      const std::span<const Slot> queue(met_.data() + scored, end - scored);
      points.estimate_front(aimed, queue, count, fetched - scored, distances_.data());
      offer(queue.first(count), admits);
      scored += count;
      fetched = end;
    }
    return false;
  }

  [[nodiscard]] std::size_t scored() const { return met_count_; }

 private:
  static constexpr std::size_t kStep = std::max(Graph::kMaxDegree, Graph::kMaxEntries) + 1;
  static constexpr std::size_t kLeastEntries = 4;

  void begin(const Graph& graph, const WalkLimits& limits) {
    if (visited_.size() <= 8 * met_count_) {  // Then a pass over all is the quicker way.
      std::ranges::fill(visited_, 0);
    } else {
      for (const Slot slot : std::span(met_).first(met_count_)) visited_[slot / 64] = 0;
    }
    met_count_ = 0;
    if (visited_.size() * 64 < graph.capacity()) visited_.resize(graph.capacity() / 64 + 1);
    if (met_.size() < kStep) met_.resize(kStep);
    if (limits.skip != kNoSlot) met_count_ = meet(visited_.data(), met_.data(), limits.skip, 0);
    buffer.reset(limits.window, limits.capacity);
    expanded.clear();
  }

  // Inserting entry points only to push them out again is slow. So a narrow walk keeps the best of
  // each small group, and forgets having met the others.
  std::span<const Slot> best_entries(std::span<const Slot> entries, std::size_t width) {
    const std::size_t group = entries.size() / std::max(width, kLeastEntries);
    if (group < 2) return entries;
    std::size_t count = 0;
    for (std::size_t start = 0; start < entries.size(); start += group, ++count) {
      Ranked best(distances_[start], entries[start]);
      for (std::size_t i = start; i < std::min(start + group, entries.size()); ++i) {
        best = std::min(best, Ranked(distances_[i], entries[i]));
        visited_[entries[i] / 64] ^= std::uint64_t{1} << (entries[i] % 64);
      }
      visited_[best.tag() / 64] |= std::uint64_t{1} << (best.tag() % 64);
      distances_[count] = best.distance();
      kept_[count] = best.tag();
    }
    return {kept_.data(), count};
  }

  bool expand_next(const Graph& graph) {
    const Slot node = buffer.take();
    if (node == kNoSlot) return false;
    expanded.push_back(node);
    std::size_t count = met_count_;
    if (met_.size() < count + kStep) met_.resize(2 * (count + kStep));
    std::uint64_t* visited = visited_.data();
    Slot* met = met_.data();
    graph.for_each_neighbor(node, [&](Slot slot) { count = meet(visited, met, slot, count); });
    met_count_ = count;
    return true;
  }

  // Logs a slot at `count` and returns the new count: the same if it was met before. No branches.
  static std::size_t meet(std::uint64_t* visited, Slot* met, Slot slot, std::size_t count) {
    const std::uint64_t word = visited[slot / 64];
    const std::uint64_t marked = word | std::uint64_t{1} << (slot % 64);
    visited[slot / 64] = marked;
    met[count] = slot;
    return count + (word < marked ? 1 : 0);
  }

  // Most scores miss the bound, so those that meet it are first picked out without branches.
  template <typename Admits>
  void offer(std::span<const Slot> fresh, Admits admits) {
    const float bound = buffer.bound();
    std::size_t count = 0;
    for (std::size_t i = 0; i < fresh.size(); ++i) {
      near_[count] = static_cast<std::uint32_t>(i);
      count += distances_[i] < bound ? 1 : 0;
    }
    std::size_t admitted = 0;
    for (const std::uint32_t i : std::span(near_).first(count)) {
      const SearchBuffer::Key key = SearchBuffer::key(distances_[i], fresh[i]);
      if (admits(fresh[i])) {
        keys_[admitted++] = key;
      } else {
        buffer.insert_detour(key);
      }
    }
    buffer.insert({keys_.data(), admitted});
  }

  std::vector<std::uint64_t> visited_;  // A bit per slot, set only for those in met_.
  std::vector<Slot> met_;
  std::size_t met_count_ = 0;
  std::array<float, kStep + 1> distances_{};
  std::array<std::uint32_t, kStep> near_{};
  std::array<SearchBuffer::Key, kStep> keys_{};
  Graph::Entries kept_{};
};

// Not inlined: GCC would look the address up again at every use.
[[gnu::noinline]] inline Walker& this_thread_walker() {
  thread_local Walker walker;
  return walker;
}

}  // namespace lvq
