#include "index/contents.h"

#include <algorithm>
#include <string>
#include <vector>

#include "simd/dispatch.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

void require_range(const char* name, std::size_t value, std::size_t low, std::size_t high) {
  if (value >= low && value <= high) return;
  throw ArgumentError(std::string(name) + " must be from " + std::to_string(low) + " to " +
                      std::to_string(high) + ", not " + std::to_string(value));
}

void require(bool holds, const char* fault, Slot slot) {
  if (!holds) throw DamageError(std::string(fault) + " (slot " + std::to_string(slot) + ")");
}

void check_graph(const Graph& graph, const SlotTable& slots) {
  const auto has_edges = [&](Slot slot) {
    return slot < slots.end() &&
           (graph.role(slot) == Role::kNode || graph.role(slot) == Role::kForward);
  };
  std::vector<std::size_t> in_degrees(slots.end());
  std::vector<bool> chained(slots.end());
  Graph::Edges space;
  for (Slot slot = 0; slot < slots.end(); ++slot) {
    const Life life = slots.lives.get(slot);
    require(life != Life::kFree || graph.role(slot) == Role::kLoose, "a free slot is linked", slot);
    require(graph.degree(slot) <= (has_edges(slot) ? graph.max_degree() : 0), "too many edges",
            slot);
    const std::span<Slot> edges = graph.neighbors(slot, space);
    std::sort(edges.begin(), edges.end());
    require(std::adjacent_find(edges.begin(), edges.end()) == edges.end(), "a repeated edge", slot);
    for (const Slot target : edges) {
      require(target != slot && has_edges(target), "an edge leads to no other node", slot);
      in_degrees[target]++;
    }
    if (graph.role(slot) != Role::kNode) continue;
    for (Slot twin = graph.next_twin(slot); twin != kNoSlot; twin = graph.next_twin(twin)) {
      require(graph.role(twin) == Role::kTwin && !chained[twin], "a broken chain of twins", slot);
      chained[twin] = true;
    }
  }
  for (Slot slot = 0; slot < slots.end(); ++slot) {
    require(in_degrees[slot] == graph.in_degree(slot), "a wrong in-degree", slot);
    require(chained[slot] == (graph.role(slot) == Role::kTwin), "a twin without a node", slot);
  }
  Graph::Entries entry_space;
  const std::span<const Slot> entries = graph.entries(entry_space);
  for (const Slot entry : entries) require(has_edges(entry), "an entry point is no node", entry);
  // A consolidation drops doomed entry points before it removes their nodes.
  for (Slot slot = 0; entries.empty() && slot < slots.end(); ++slot) {
    const bool is_doomed = slots.lives.get(slot) == Life::kDoomed;
    require(graph.role(slot) != Role::kNode || is_doomed, "no entry point", slot);
  }
}

}  // namespace

void Options::validate() const {
  require_range("the dimension", dim, 1, kMaxDim);
  require_range("means", means, 1, kMaxMeans);
  require_range("degree", degree, 4, Graph::kMaxDegree);
  require_range("build_window", build_window, 1, 4096);
  require_range("exact_below", exact_below, 0, kMaxSlots);
  if (metric > Metric::kL2) throw ArgumentError("unknown metric");
  if (!encoding.is_supported()) throw ArgumentError("unknown encoding");
}

std::vector<Slot> Contents::store_rows(Metric metric, std::span<const Slot> targets,
                                       std::size_t threads,
                                       const std::function<void(std::size_t, float*)>& fill_row) {
  constexpr std::size_t kRowsPerTask = 32;
  std::vector<Slot> linkable(targets.begin(), targets.end());
  parallel_for((targets.size() + kRowsPerTask - 1) / kRowsPerTask, threads, [&](std::size_t task) {
    std::vector<float> row(vectors->width());
    const std::size_t end = std::min(targets.size(), (task + 1) * kRowsPerTask);
    for (std::size_t i = task * kRowsPerTask; i < end; ++i) {
      fill_row(i, row.data());
      const bool is_zero = std::all_of(row.begin(), row.end(), [](float x) { return x == 0; });
      if (is_zero && metric != Metric::kL2) linkable[i] = kNoSlot;
      vectors->store(targets[i], row.data());
      guidance.store(targets[i], row.data());
      if (weights) {
        *weights->row<float>(targets[i]) =
            Inversion::weight(pair_sum(kernels().float_dots, row.data(), row.data(), row.size()));
      }
    }
  });
  std::erase(linkable, kNoSlot);
  return linkable;
}

void check_invariants(const Contents& contents) {
  const SlotTable& slots = *contents.slots;
  std::size_t live = 0;
  for (Slot slot = 0; slot < slots.end(); ++slot) {
    if (!slots.is_live(slot)) continue;
    live++;
    require(slots.find(slots.id(slot)) == slot, "an id leads to another slot", slot);
    require(contents.vectors->is_sound(slot), "a code has no centre", slot);
  }
  require(live == slots.live_count(), "a wrong count of vectors", 0);
  if (!contents.graph) return;
  check_graph(*contents.graph, slots);
  std::vector<bool> waits(slots.end());
  for (const Slot slot : contents.unlinked->slots()) {
    require(slots.lives.get(slot) != Life::kFree && !waits[slot], "a wrong slot waits", slot);
    waits[slot] = true;
  }
  for (Slot slot = 0; slot < slots.end() && !contents.has_zeros; ++slot) {
    const bool is_found = waits[slot] || contents.graph->role(slot) != Role::kLoose;
    require(is_found || !slots.is_live(slot), "a vector is neither linked nor waiting", slot);
  }
}

}  // namespace lvq
