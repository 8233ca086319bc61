#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "support/prefetch.h"
#include "support/random.h"
#include "support/row_array.h"
#include "support/types.h"

namespace lvq {

// A slot's cycle: free, staged (stored, but not yet found by searches), live, deleted (walked
// through, never returned), doomed (being cut out by a consolidation), and free again.
enum class Life : std::uint8_t { kFree, kStaged, kLive, kDeleted, kDoomed };
using Lives = AtomicArray<Life>;

// How a slot takes part in the graph. The first three numbers are stored in snapshots.
enum class Role : std::uint8_t {
  kLoose = 0,    // Not at all.
  kNode = 1,     // It has edges.
  kTwin = 2,     // A copy of a node, chained behind it. Copies with edges would flood a search.
  kForward = 3,  // A doomed node whose one edge leads to the twin that took its place.
};

// Directed edges of bounded out-degree, twin chains and entry points. It knows no distances.
//
// A twin is a copy of a node's vector. It is chained behind the node and has no edges, since
// thousands of equal vectors would fill any window. It inherits them when the node is deleted.
//
// Invariants:
// 1. Edges and entry points lead only to slots that are kNode or kForward.
// 2. Every kTwin is in the chain of exactly one kNode.
// 3. in_degree() counts the edges to a slot.
//
// Readers may run beside writers, which must work on different rows. A reader may see a mixture of
// a row's old and new edges; both are safe to follow.
class Graph {
 public:
  static constexpr std::size_t kMaxDegree = 255;
  static constexpr std::size_t kMaxEntries = 64;
  using Edges = std::array<Slot, kMaxDegree>;
  using Entries = std::array<Slot, kMaxEntries>;

  explicit Graph(std::size_t degree) : degree_(degree), rows_((degree + 1) * sizeof(Slot)) {}

  // May move the rows: nothing else may run.
  void reserve(std::size_t slots);

  [[nodiscard]] std::size_t capacity() const { return capacity_; }
  [[nodiscard]] std::size_t max_degree() const { return degree_; }
  [[nodiscard]] std::size_t node_count() const { return node_count_; }
  [[nodiscard]] std::size_t twin_count() const { return twin_count_; }
  [[nodiscard]] Role role(Slot slot) const { return roles_.get(slot); }
  [[nodiscard]] std::size_t in_degree(Slot slot) const {
    return in_degree_cell(slot).load(kAcquire);
  }
  [[nodiscard]] std::size_t degree(Slot slot) const { return cell(slot, 0).load(kAcquire); }

  template <typename Visit>
  void for_each_neighbor(Slot slot, Visit visit) const {
    Slot* row = rows_.row<Slot>(slot);
    const std::size_t count = std::atomic_ref(row[0]).load(kAcquire);
    for (std::size_t i = 1; i <= count; ++i) visit(std::atomic_ref(row[i]).load(kAcquire));
  }

  std::span<Slot> neighbors(Slot slot, Edges& space) const {
    std::size_t count = 0;
    for_each_neighbor(slot, [&](Slot neighbor) { space[count++] = neighbor; });
    return {space.data(), count};
  }

  void prefetch_neighbors(Slot slot) const { prefetch(rows_.unverified(slot), rows_.stride()); }

  void verify_edges(Slot begin, Slot end) const { rows_.verify_range(begin, end); }

  // Appends to `dropped` the slots that lost an edge.
  void set_neighbors(Slot slot, std::span<const Slot> targets, std::vector<Slot>& dropped);

  // False if the row is full. An edge that is already there counts as added.
  bool add_neighbor(Slot slot, Slot target);

  // The next in a node's chain, or kNoSlot.
  [[nodiscard]] Slot next_twin(Slot slot) const {
    return twin_count_ == 0 ? kNoSlot : twins_.get(slot) - 1;
  }

  void prefetch_twin(Slot slot) const {
    if (twin_count_ != 0) prefetch(twins_.data() + slot, 1);
  }

  std::span<Slot> entries(Entries& space) const;

  // The calls below allow one writer at a time.

  Random& random() { return random_; }

  // Makes a loose slot a node, and perhaps an entry point: these are a uniform sample of nodes.
  void add_node(Slot slot, bool must_be_entry);
  void add_twin(Slot node, Slot twin);

  // Empties a node's chain and returns its members, now loose. No reader may run.
  std::vector<Slot> take_twins(Slot node);

  // Gives a node's edges to a loose slot, and leaves a kForward behind. No reader may run.
  void hand_over(Slot node, Slot heir);

  // Makes a slot loose. It must have no edges, in or out, and be no entry point.
  void remove(Slot slot);

  void set_entries(std::span<const Slot> slots);

 private:
  friend class GraphSections;  // Snapshots copy the arrays whole.
  static constexpr auto kAcquire = std::memory_order_acquire;
  static constexpr auto kRelease = std::memory_order_release;

  // A row is its degree, then its edges.
  [[nodiscard]] std::atomic_ref<Slot> cell(Slot slot, std::size_t i) const {
    return std::atomic_ref(rows_.row<Slot>(slot)[i]);
  }

  [[nodiscard]] std::atomic_ref<std::uint32_t> in_degree_cell(Slot slot) const {
    return std::atomic_ref(*in_degrees_.row<std::uint32_t>(slot));
  }

  std::size_t degree_;
  std::size_t capacity_ = 0;
  RowArray rows_;
  AtomicArray<Role> roles_;
  RowArray in_degrees_{sizeof(std::uint32_t)};
  AtomicArray<Slot> twins_;  // The next twin plus one, so that zero pages mean none.
  std::array<std::atomic<Slot>, kMaxEntries> entries_{};
  std::atomic<std::size_t> entry_count_{0};
  std::atomic<std::size_t> node_count_{0};
  std::atomic<std::size_t> twin_count_{0};
  Random random_{1};
};

}  // namespace lvq
