#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "graph/graph.h"
#include "index/guidance.h"
#include "index/slot_table.h"
#include "index/unlinked.h"
#include "quantize/encoding.h"
#include "quantize/vectors.h"

namespace lvq {

// Fixed when an index is made, and stored in its snapshots.
struct Options {
  std::size_t dim = 0;
  Metric metric = Metric::kCosine;
  Encoding encoding;
  std::size_t means = 1;
  std::size_t degree = 47;
  std::size_t build_window = 100;
  std::size_t exact_below = 2048;  // Fewer vectors stay float32, without a graph.

  // Throws ArgumentError, naming the option and its range.
  void validate() const;
};

// The caller's name for a state of the index. It changes atomically with the contents.
using Stamp = std::array<std::uint64_t, 2>;

// All that an index holds. Index supplies the locking.
struct Contents {
  std::unique_ptr<SlotTable> slots;
  std::unique_ptr<Vectors> vectors;  // Float32 until there is a graph.
  std::unique_ptr<Graph> graph;      // Null while the index is small.
  // Under dot, each slot's weight for Inversion. Verified on loading, so read without checks.
  std::unique_ptr<RowArray> weights;
  Guidance guidance;
  std::unique_ptr<Unlinked> unlinked = std::make_unique<Unlinked>();  // Empty without a graph.
  bool has_zeros = false;  // There may be zero vectors, which are neither linked nor waiting.

  static Contents empty(std::size_t dim) {
    return {std::make_unique<SlotTable>(), make_float_vectors(dim), nullptr, nullptr, {}};
  }

  // Makes room in all but the slot table. May move the rows: nothing else may run.
  void reserve_rows(std::size_t count) {
    vectors->reserve(count);
    guidance.reserve(count);
    if (graph) graph->reserve(count);
    if (weights) weights->reserve(count);
  }

  // Stores the padded row that fill_row(i, row) gives in targets[i]. Returns the slots to link: all
  // but zero vectors, unless under l2. Those would be nearer to a unit vector than most of its true
  // neighbours, and cannot be inverted.
  std::vector<Slot> store_rows(Metric metric, std::span<const Slot> targets, std::size_t threads,
                               const std::function<void(std::size_t, float*)>& fill_row);
};

// Throws DamageError at the first broken invariant. No writer may run.
void check_invariants(const Contents& contents);

}  // namespace lvq
