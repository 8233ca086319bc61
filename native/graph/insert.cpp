#include "graph/insert.h"

#include <algorithm>
#include <utility>

#include "graph/prune.h"
#include "graph/walk.h"
#include "simd/dispatch.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

// A vector is a node's twin when their squared distance is this small a share of a typical one,
// or of its own squared length.
constexpr float kTwinShare = 1e-6F;
constexpr float kNoiseShare = 1e-10F;

constexpr std::size_t kStarvedInDegree = 1;
constexpr std::size_t kRescueEdges = 3;

// Nothing that is inserted later links to an outlier, so the edges to it come from nodes that are
// ever less its nearest. A few nodes are drawn per insertion, and those that look like outliers get
// new edges.
constexpr std::size_t kDrawsPerInsertion = 3;
constexpr std::size_t kOutlierDegree = 3;

// Searches for a stored vector, and returns what the walker's probe is aimed at. Every node the
// walk expands is a candidate neighbour.
const Points& search_for(const BuildContext& context, Walker& walker, Slot slot, bool guided) {
  const Points& points = context.aim(walker.probe, slot, guided);
  walker.run(context.graph, points, walker.probe,
             {.window = Window::fixed(context.window), .capacity = context.window}, [&](Slot node) {
               return node != slot && (!context.has_deleted || context.is_wanted(node));
             });
  std::erase_if(walker.expanded, [&](Slot node) { return !context.is_wanted(node); });
  return points;
}

// Loads the pruner with what a search finds, and with what add_others(points, walker) adds to the
// walker's expanded nodes. Where the guide proves too rough, the search is made again without it.
template <typename AddOthers>
Pruner& gather(const BuildContext& context, Slot slot, AddOthers add_others) {
  Walker& walker = this_thread_walker();
  Pruner& pruner = this_thread_pruner();
  for (const bool guided : {true, false}) {
    const Points& points = search_for(context, walker, slot, guided);
    add_others(points, walker);
    if (pruner.load(context, slot, walker.expanded, &points == context.guide)) break;
  }
  return pruner;
}

// A high quantile stands for a typical distance, since many entry points may be near-copies.
float twin_radius(const BuildContext& context, Slot slot) {
  Walker& walker = this_thread_walker();
  AlignedVector<float>& x = walker.probe.decoded;
  x.resize(context.vectors.width());
  context.vectors.decode(slot, x.data());
  const float noise = kNoiseShare * pair_sum(kernels().float_dots, x.data(), x.data(), x.size());
  if (walker.entry_distances.empty()) return noise;
  std::vector<Ranked> ranked;
  ranked.reserve(walker.entry_distances.size());
  for (const float distance : walker.entry_distances) ranked.emplace_back(distance, 0);
  const auto typical = ranked.begin() + static_cast<std::ptrdiff_t>((ranked.size() - 1) * 7 / 8);
  std::nth_element(ranked.begin(), typical, ranked.end());
  return std::max(noise, kTwinShare * typical->distance());
}

struct Placement {
  std::vector<Slot> neighbors;
  Slot twin_of = kNoSlot;
};

// `earlier` are slice members that the graph does not hold yet.
Placement place(const BuildContext& context, Slot slot, std::span<const Slot> earlier) {
  Pruner& pruner = gather(context, slot, [&](const Points& points, Walker& walker) {
    std::vector<float> distances(earlier.size());
    points.estimate(walker.probe, earlier, distances.data());
    for (std::size_t i = 0; i < earlier.size(); ++i) {
      if (distances[i] <= walker.buffer.bound()) walker.expanded.push_back(earlier[i]);
    }
  });
  if (!pruner.empty()) {
    const Ranked nearest = pruner.nearest(context);
    if (nearest.distance() <= twin_radius(context, slot)) return {{}, nearest.tag()};
  }
  return {pruner.choose(context.pruned_degree()), kNoSlot};
}

// Answers each edge out of `sources` with one back, pruning the rows that overflow.
void add_back_edges(const BuildContext& context, std::span<const Slot> sources,
                    std::vector<Slot>& dropped) {
  std::vector<std::pair<Slot, Slot>> overflow;  // (row, new neighbour)
  Graph::Edges space;
  for (const Slot source : sources) {
    const std::span<const Slot> targets = context.graph.neighbors(source, space);
    for (const Slot target : targets) context.graph.prefetch_neighbors(target);
    for (const Slot target : targets) {
      if (!context.graph.add_neighbor(target, source)) overflow.emplace_back(target, source);
    }
  }
  std::sort(overflow.begin(), overflow.end());
  std::vector<std::size_t> starts;
  for (std::size_t i = 0; i < overflow.size(); ++i) {
    if (i == 0 || overflow[i].first != overflow[i - 1].first) starts.push_back(i);
  }
  std::vector<std::vector<Slot>> lost(starts.size());
  parallel_for(starts.size(), context.threads, [&](std::size_t group) {
    const Slot node = overflow[starts[group]].first;
    std::vector<Slot> candidates;
    context.graph.for_each_neighbor(node, [&](Slot neighbor) { candidates.push_back(neighbor); });
    for (std::size_t i = starts[group]; i < overflow.size() && overflow[i].first == node; ++i) {
      candidates.push_back(overflow[i].second);
    }
    Pruner& pruner = this_thread_pruner();
    pruner.load(context, node, candidates);
    context.graph.set_neighbors(node, pruner.choose(context.pruned_degree()), lost[group]);
  });
  for (const auto& slots : lost) dropped.insert(dropped.end(), slots.begin(), slots.end());
}

// Gives each node edges from the nearest nodes that have room.
void lead_edges_to(const BuildContext& context, std::vector<Slot> nodes) {
  std::erase_if(nodes, [&](Slot node) {
    return !context.is_wanted(node) || context.graph.role(node) != Role::kNode;
  });
  std::sort(nodes.begin(), nodes.end());
  nodes.erase(std::unique(nodes.begin(), nodes.end()), nodes.end());
  std::vector<std::vector<Slot>> nearest(nodes.size());
  parallel_for(nodes.size(), context.threads, [&](std::size_t i) {
    Walker& walker = this_thread_walker();
    search_for(context, walker, nodes[i], /*guided=*/true);
    const SearchBuffer& found = walker.buffer;
    for (std::size_t rank = 0; rank < found.size(); ++rank) {
      nearest[i].push_back(found.slot(rank));
    }
  });
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    std::size_t added = 0;
    for (const Slot source : nearest[i]) {
      if (context.graph.add_neighbor(source, nodes[i]) && ++added == kRescueEdges) break;
    }
  }
}

std::vector<Slot> draw_outliers(const BuildContext& context, std::size_t draws) {
  std::vector<Slot> outliers;
  for (std::size_t i = 0; i < draws; ++i) {
    const auto slot = static_cast<Slot>(context.graph.random().below(context.slot_count));
    const std::size_t edges = std::min(context.graph.in_degree(slot), context.graph.degree(slot));
    if (edges <= kOutlierDegree) outliers.push_back(slot);
  }
  return outliers;
}

}  // namespace

void insert(const BuildContext& context, std::span<const Slot> slots) {
  std::vector<Placement> placements(slots.size());
  parallel_for(slots.size(), context.threads,
               [&](std::size_t i) { placements[i] = place(context, slots[i], slots.first(i)); });

  // A member may have chosen an earlier one that turned out to be a twin: its node stands in.
  const auto node_of = [&](Slot slot) {
    if (context.graph.role(slot) != Role::kTwin) return slot;
    const auto member = std::find(slots.begin(), slots.end(), slot);
    return member == slots.end() ? slot : placements[member - slots.begin()].twin_of;
  };
  std::vector<Slot> nodes;
  std::vector<Slot> dropped;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    Placement& placement = placements[i];
    if (placement.twin_of != kNoSlot) {
      placement.twin_of = node_of(placement.twin_of);
      context.graph.add_twin(placement.twin_of, slots[i]);
      continue;
    }
    context.graph.add_node(slots[i], /*must_be_entry=*/placement.neighbors.empty());
    for (const Slot target : placement.neighbors)
      context.graph.add_neighbor(slots[i], node_of(target));
    nodes.push_back(slots[i]);
  }
  add_back_edges(context, nodes, dropped);
  dropped.insert(dropped.end(), nodes.begin(), nodes.end());
  rescue(context, std::move(dropped));
  lead_edges_to(context, draw_outliers(context, kDrawsPerInsertion * nodes.size()));
}

void relink(const BuildContext& context, std::span<const Slot> nodes) {
  std::vector<std::vector<Slot>> chosen(nodes.size());
  parallel_for(nodes.size(), context.threads, [&](std::size_t i) {
    const auto add_own = [&](const Points& /*points*/, Walker& walker) {
      context.graph.for_each_neighbor(nodes[i], [&](Slot neighbor) {
        const bool is_new = std::ranges::count(walker.expanded, neighbor) == 0;
        if (is_new && context.is_wanted(neighbor)) walker.expanded.push_back(neighbor);
      });
    };
    chosen[i] = gather(context, nodes[i], add_own).choose(context.pruned_degree());
  });
  std::vector<Slot> dropped;
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    context.graph.set_neighbors(nodes[i], chosen[i], dropped);
  }
  add_back_edges(context, nodes, dropped);
  rescue(context, std::move(dropped));
}

void rescue(const BuildContext& context, std::vector<Slot> dropped) {
  std::erase_if(dropped,
                [&](Slot node) { return context.graph.in_degree(node) > kStarvedInDegree; });
  lead_edges_to(context, std::move(dropped));
}

}  // namespace lvq
