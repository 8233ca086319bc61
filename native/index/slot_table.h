#pragma once

#include <atomic>
#include <cstddef>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include "graph/graph.h"
#include "support/row_array.h"
#include "support/types.h"

namespace lvq {

// Which slots are in use, and the two-way mapping between live slots and ids.
//
// Calls marked "append" need the index's append lock; "exclusive" its view lock held exclusively.
// find() and id() need the view lock in either mode.
class SlotTable {
 public:
  Lives lives;

  [[nodiscard]] std::size_t capacity() const { return capacity_; }
  [[nodiscard]] std::size_t end() const { return end_; }  // Past the last slot ever used.
  [[nodiscard]] std::size_t live_count() const { return live_; }
  [[nodiscard]] std::size_t deleted_count() const { return deleted_; }  // The doomed included.
  [[nodiscard]] std::size_t used_count() const { return used_; }
  [[nodiscard]] bool is_live(Slot slot) const { return lives.get(slot) == Life::kLive; }

  // kNoSlot if the id is not live.
  [[nodiscard]] Slot find(Id id) const;
  [[nodiscard]] Id id(Slot slot) const { return *ids_.row<Id>(slot); }

  // Some 256 to 512 live slots, or all if there are fewer. They are chosen by their ids alone, so
  // tables with the same ids agree. It needs the view lock, and lasts as long as that is held.
  [[nodiscard]] std::span<const Slot> sample() const;

  void prefetch_slot(Slot slot) const {
    prefetch(lives.data() + slot, 1);
    prefetch(ids_.unverified(slot), 1);
  }

  // Append and exclusive. Also makes room for that many ids, so that publish() cannot fail.
  void reserve(std::size_t slots);

  // Append. Stages a free slot; used_count() must be below capacity().
  Slot allocate();

  // Exclusive. Makes a staged slot live, deleting any other that has its id.
  void publish(Slot slot, Id id);

  // Exclusive. False if the id was not live.
  bool remove(Id id);

  // View lock. Deletes a staged slot.
  void discard(Slot slot);

  // Append. Frees doomed slots.
  void release(std::span<const Slot> slots);

  // For snapshots, which fill these and `lives` in an empty table, and then call restore().
  RowArray& ids() { return ids_; }
  void restore(std::size_t count);

  // Makes the mapping from ids to slots, if restore() left that for later. A search needs none.
  void hash_ids() const {
    if (!is_hashed_.load(std::memory_order_acquire)) hash_ids_once();
  }

 private:
  void hash_ids_once() const;
  void rehash(std::size_t slots) const;
  [[nodiscard]] bool is_sampled(Id id) const;
  [[nodiscard]] std::size_t home(Id id) const;
  [[nodiscard]] std::size_t bucket_of(Id id) const;  // Where it is, or would go.

  RowArray ids_{sizeof(Id)};
  // Linear probing; at most half full.
  mutable std::vector<Slot> buckets_ = std::vector<Slot>(2, kNoSlot);
  mutable std::atomic<bool> is_hashed_{true};
  mutable std::mutex hashing_;
  // Drawn when first asked for, and then kept in step. It takes one id in 2^sample_bits_.
  mutable std::vector<Slot> sample_;
  mutable std::optional<int> sample_bits_;
  mutable std::mutex sampling_;
  std::vector<Slot> free_;
  std::size_t capacity_ = 0;
  std::atomic<std::size_t> end_{0};
  std::atomic<std::size_t> live_{0};
  std::atomic<std::size_t> deleted_{0};
  std::atomic<std::size_t> used_{0};
};

}  // namespace lvq
