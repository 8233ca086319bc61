#pragma once

#include <cstddef>

#include "graph/graph.h"
#include "quantize/guide.h"
#include "quantize/vectors.h"

namespace lvq {

// What building works on. One writer at a time; searches may run beside it.
//
// Edges are chosen by Euclidean distance, which an Inversion bends for inner products.
struct BuildContext {
  Graph& graph;
  const Vectors& vectors;
  const Guide* guide;    // May be null.
  const float* weights;  // By slot, for Inversion. Null unless the metric is dot.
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

  // Aims a probe from a stored vector at the guide, if `guided` and it serves that vector, or else
  // at the vectors. Returns which.
  const Points& aim(Probe& probe, Slot slot, bool guided) const {
    AlignedVector<float>& x = probe.decoded;
    x.resize(vectors.width());
    vectors.decode(slot, x.data());
    const bool is_guided = guided && guide != nullptr && guide->aim(probe, x.data(), Metric::kL2);
    if (!is_guided) {
      probe.query = x;
      vectors.aim(probe, Metric::kL2);
    }
    probe.inversion = {weights, slot};
    return is_guided ? static_cast<const Points&>(*guide) : vectors;
  }
};

}  // namespace lvq
