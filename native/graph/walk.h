// Greedy best-first search (algorithm 1 of the paper), on first-level estimates.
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
#include "quantize/vectors.h"

namespace lvq {

struct WalkLimits {
  std::size_t window = 1;    // Stop when this many admitted nodes, and all nearer, are expanded.
  std::size_t capacity = 1;  // Keep this many admitted nodes; at least the window.
  std::size_t budget = std::numeric_limits<std::size_t>::max();  // Give up after so many scores.
  Slot skip = kNoSlot;                                           // Walk as if this node were absent.
};

// One thread's working space for walks. After run(), it holds the outcome.
class Walker {
 public:
  Probe probe;  // Aimed by the caller.
  SearchBuffer buffer;
  std::vector<Slot> expanded;
  std::vector<float> entry_distances;

  // admits(node) tells whether a node may be a result. False if the budget ran out.
  template <typename Admits>
  bool run(const Graph& graph, const Vectors& vectors, const WalkLimits& limits, Admits admits) {
    begin(graph, limits);
    Graph::Entries space;
    for (const Slot entry : graph.entries(space)) met_count_ = meet(entry, met_count_);
    std::size_t scored = limits.skip == kNoSlot ? 0 : 1;
    for (;;) {
      const std::span<const Slot> fresh(met_.data() + scored, met_count_ - scored);
      vectors.estimate(probe, fresh, distances_.data());
      if (expanded.empty()) entry_distances.assign(&distances_[0], &distances_[fresh.size()]);
      offer(fresh, admits);
      scored = met_count_;
      if (scored > limits.budget) return false;

      const Slot node = buffer.take();
      if (node == kNoSlot) return true;
      expanded.push_back(node);
      if (const Slot next = buffer.peek(); next != kNoSlot) graph.prefetch_neighbors(next);
      if (met_.size() < scored + kStep) met_.resize(2 * (scored + kStep));
      std::size_t count = scored;
      graph.for_each_neighbor(node, [&](Slot neighbor) { count = meet(neighbor, count); });
      met_count_ = count;
    }
  }

  [[nodiscard]] std::size_t scored() const { return met_count_; }

 private:
  static constexpr std::size_t kStep = std::max(Graph::kMaxDegree, Graph::kMaxEntries) + 1;

  void begin(const Graph& graph, const WalkLimits& limits) {
    for (std::size_t i = 0; i < met_count_; ++i) visited_[met_[i] / 64] = 0;
    met_count_ = 0;
    if (visited_.size() * 64 < graph.capacity()) visited_.resize(graph.capacity() / 64 + 1);
    if (met_.size() < kStep) met_.resize(kStep);
    if (limits.skip != kNoSlot) met_count_ = meet(limits.skip, 0);
    buffer.reset(limits.window, limits.capacity);
    expanded.clear();
  }

  // Logs a slot at `count` and returns the new count: the same if it was met before. No branches.
  std::size_t meet(Slot slot, std::size_t count) {
    const std::uint64_t word = visited_[slot / 64];
    visited_[slot / 64] = word | std::uint64_t{1} << (slot % 64);
    met_[count] = slot;
    return count + (~word >> (slot % 64) & 1);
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
    for (const std::uint32_t i : std::span(near_).first(count)) {
      if (distances_[i] < buffer.bound()) buffer.insert(distances_[i], fresh[i], admits(fresh[i]));
    }
  }

  std::vector<std::uint64_t> visited_;  // A bit per slot, set only for those in met_.
  std::vector<Slot> met_;
  std::size_t met_count_ = 0;
  std::array<float, kStep + 1> distances_{};
  std::array<std::uint32_t, kStep> near_{};
};

inline Walker& this_thread_walker() {
  thread_local Walker walker;
  return walker;
}

}  // namespace lvq
