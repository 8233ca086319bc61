#include "graph/consolidate.h"

#include <algorithm>

#include "graph/prune.h"
#include "graph/walk.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

// How many second-hop nodes compete for each lost edge.
constexpr std::size_t kRivalsPerEdge = 6;

bool is_doomed(const BuildContext& context, Slot slot) {
  return context.lives.get(slot) == Life::kDoomed;
}

bool is_surviving_node(const BuildContext& context, Slot slot) {
  return context.graph.role(slot) == Role::kNode && !is_doomed(context, slot);
}

// Keeps the `count` slots nearest to the node, by estimate.
void keep_nearest(const BuildContext& context, Slot node, std::vector<Slot>& slots,
                  std::size_t count) {
  if (slots.size() <= count) return;
  Probe& probe = this_thread_walker().probe;
  std::vector<float> distances(slots.size());
  context.aim(probe, node, /*guided=*/true).estimate(probe, slots, distances.data());
  std::vector<Ranked> ranked(slots.size());
  for (std::size_t i = 0; i < slots.size(); ++i) ranked[i] = {distances[i], slots[i]};
  std::nth_element(ranked.begin(), ranked.begin() + static_cast<std::ptrdiff_t>(count),
                   ranked.end());
  slots.resize(count);
  for (std::size_t i = 0; i < count; ++i) slots[i] = ranked[i].tag();
}

// Keeps every edge that survives, or each consolidation would leave the graph thinner. Returns the
// new neighbours.
std::vector<Slot> bypass(const BuildContext& context, Slot node, std::vector<Slot>& dropped) {
  Graph::Edges space;
  const std::span<const Slot> old = context.graph.neighbors(node, space);
  std::vector<Slot> kept;
  std::vector<Slot> rivals;
  for (const Slot neighbor : old) {
    if (!is_doomed(context, neighbor)) {
      kept.push_back(neighbor);
      continue;
    }
    context.graph.for_each_neighbor(neighbor, [&](Slot next) {
      if (next != node && context.is_wanted(next) &&
          std::count(old.begin(), old.end(), next) == 0) {
        rivals.push_back(next);
      }
    });
  }
  std::sort(rivals.begin(), rivals.end());
  rivals.erase(std::unique(rivals.begin(), rivals.end()), rivals.end());
  const std::size_t lost = old.size() - kept.size();
  keep_nearest(context, node, rivals, std::min(kRivalsPerEdge * lost, context.window));
  if (rivals.size() > lost) {
    std::vector<Slot> all = kept;
    all.insert(all.end(), rivals.begin(), rivals.end());
    Pruner& pruner = this_thread_pruner();
    pruner.load(context, node, all);
    rivals = pruner.choose(old.size());
    std::erase_if(rivals,
                  [&](Slot slot) { return std::count(kept.begin(), kept.end(), slot) != 0; });
    rivals.resize(std::min(rivals.size(), lost));
  }
  kept.insert(kept.end(), rivals.begin(), rivals.end());
  context.graph.set_neighbors(node, kept, dropped);
  return rivals;
}

}  // namespace

void doom_deleted(Graph* graph, Lives& lives, SlotRange range) {
  const auto doom = [&](Slot slot) {
    if (lives.get(slot) == Life::kDeleted) lives.set(slot, Life::kDoomed);
    return lives.get(slot) == Life::kDoomed;
  };
  for (Slot slot = range.begin; slot < range.end; ++slot) {
    if (graph == nullptr) {
      doom(slot);
    } else if (graph->role(slot) != Role::kTwin) {  // A twin is dealt with by its node.
      std::vector<Slot> twins = graph->take_twins(slot);
      std::erase_if(twins, doom);
      Slot node = slot;
      if (doom(slot) && !twins.empty()) {
        node = twins.back();
        twins.pop_back();
        graph->hand_over(slot, node);
      }
      for (const Slot twin : twins) graph->add_twin(node, twin);
    }
  }
}

void relink_stranded(const BuildContext& context, SlotRange range) {
  std::vector<Slot> stranded;
  for (Slot node = range.begin; node < range.end; ++node) {
    if (!is_surviving_node(context, node) || !context.is_wanted(node)) continue;
    std::size_t lost = 0;
    context.graph.for_each_neighbor(node, [&](Slot neighbor) {
      lost +=
          is_doomed(context, neighbor) && context.graph.role(neighbor) != Role::kForward ? 1 : 0;
    });
    if (2 * lost > context.graph.degree(node)) stranded.push_back(node);
  }
  relink(context, stranded);
}

void bypass_doomed(const BuildContext& context, SlotRange range, std::vector<Slot>& dropped) {
  std::vector<std::vector<Slot>> lost(range.end - range.begin);
  std::vector<std::vector<Slot>> gained(lost.size());
  parallel_for(lost.size(), context.threads, [&](std::size_t i) {
    const Slot node = range.begin + static_cast<Slot>(i);
    if (!is_surviving_node(context, node)) return;
    bool affected = false;
    context.graph.for_each_neighbor(node, [&](Slot neighbor) {
      if (!is_doomed(context, neighbor)) return;
      affected = true;
      context.graph.prefetch_neighbors(neighbor);
    });
    if (affected) gained[i] = bypass(context, node, lost[i]);
  });
  // Each new edge is answered, as at insertion. Or outlying nodes would only ever lose edges in.
  for (std::size_t i = 0; i < gained.size(); ++i) {
    for (const Slot target : gained[i])
      context.graph.add_neighbor(target, range.begin + static_cast<Slot>(i));
  }
  for (const auto& slots : lost) dropped.insert(dropped.end(), slots.begin(), slots.end());
}

void replace_doomed_entries(const BuildContext& context) {
  Graph::Entries space;
  const std::span<const Slot> old = context.graph.entries(space);
  std::vector<Slot> entries(old.begin(), old.end());
  if (std::erase_if(entries, [&](Slot entry) { return is_doomed(context, entry); }) == 0) return;
  std::vector<Slot> nodes;
  for (Slot slot = 0; slot < context.slot_count; ++slot) {
    if (is_surviving_node(context, slot)) nodes.push_back(slot);
  }
  Random random(nodes.size());
  while (entries.size() < Graph::kMaxEntries && !nodes.empty()) {
    std::swap(nodes[random.below(nodes.size())], nodes.back());
    if (std::count(entries.begin(), entries.end(), nodes.back()) == 0) {
      entries.push_back(nodes.back());
    }
    nodes.pop_back();
  }
  context.graph.set_entries(entries);
}

}  // namespace lvq
