// FreshVamana insertion (appendix A of the paper), a slice of vectors at a time.
//
// A slice first searches the unchanged graph in parallel, then applies its edges one row to a
// task. So no row needs a lock, and the graph does not depend on the number of threads.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "graph/graph.h"
#include "quantize/vectors.h"

namespace lvq {

// What building works on. One writer at a time; searches may run beside it.
//
// Edges are chosen by Euclidean distance under every metric. A graph built on inner products
// leaves short vectors with no way in, where a filter or a deletion may make them the answer.
struct Site {
  Graph& graph;
  const Vectors& vectors;
  const Lives& lives;
  std::size_t slot_count;
  bool has_deleted;  // A hint: if false, searches do not look at lives.
  std::size_t window;
  std::size_t threads;

  // Pruning leaves part of a row empty, so that most back-edges are a plain append.
  [[nodiscard]] std::size_t pruned_degree() const { return graph.max_degree() * 7 / 10; }

  // Whether a node may get new edges.
  [[nodiscard]] bool is_wanted(Slot node) const {
    const Life life = lives.get(node);
    return life == Life::kLive || life == Life::kStaged ||
           (life == Life::kDeleted && graph.next_twin(node) != kNoSlot);
  }
};

// Members of a slice are compared with each other directly, so keep it to about this many.
inline constexpr std::size_t kSliceSize = 256;

// Links loose slots whose vectors are stored.
void insert(const Site& site, std::span<const Slot> slots);

// Chooses the edges of existing nodes afresh, by searching for each.
void relink(const Site& site, std::span<const Slot> nodes);

// Of the nodes that lost an edge, gives those nearly cut off new edges from their nearest nodes.
void rescue(const Site& site, std::vector<Slot> dropped);

}  // namespace lvq
