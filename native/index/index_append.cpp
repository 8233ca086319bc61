// Storing vectors and publishing ids. Nothing here learns, or changes an edge.
#include <algorithm>
#include <bit>
#include <mutex>
#include <shared_mutex>

#include "index/index.h"

namespace lvq {

Batch::~Batch() {
  if (slots_.empty()) return;
  const std::shared_lock view(index_.locks_.view);
  for (const Slot slot : slots_) index_.contents_.slots->discard(slot);
}

void Index::make_room(std::size_t count) {
  const std::lock_guard append(locks_.append);
  SlotTable& slots = *contents_.slots;
  const std::size_t needed = slots.used_count() + count;
  if (needed <= slots.capacity()) return;
  if (needed > kMaxSlots) throw ArgumentError("an index holds at most 2**30 vectors");
  const std::size_t capacity = std::bit_ceil(needed);
  const std::lock_guard view(locks_.view);
  contents_.reserve_rows(capacity);
  slots.reserve(capacity);
}

void Index::make_room_for_appends() {
  const std::size_t used = contents_.slots->used_count();
  make_room(std::min(used / 4, kMaxSlots - used));
}

bool Index::stage_slice(const Matrix& vectors, std::vector<Slot>& staged) {
  const std::lock_guard append(locks_.append);
  SlotTable& slots = *contents_.slots;
  if (slots.used_count() + vectors.rows > slots.capacity()) return false;
  for (std::size_t i = 0; i < vectors.rows; ++i) staged.push_back(slots.allocate());
  const std::vector<Slot> linkable = contents_.store_rows(
      options_.metric, std::span(staged).last(vectors.rows), threads_,
      [&](std::size_t i, float* row) { prepare(vectors.row(i), options_, row); });
  contents_.guidance.history.stored += vectors.rows;
  if (contents_.graph) {
    const std::lock_guard view(locks_.view);
    contents_.has_zeros |= linkable.size() < vectors.rows;
    contents_.unlinked->push(linkable);
  }
  return true;
}

void Index::prepare_batch(Batch& batch, const Matrix& vectors) const {
  if (&batch.index_ != this) throw ArgumentError("another index's batch");
  validate(vectors, options_, "vector");
  const std::size_t needed = batch.slots_.size() + vectors.rows;
  if (needed > batch.slots_.capacity()) batch.slots_.reserve(std::bit_ceil(needed));
}

void Index::stage(Batch& batch, const Matrix& vectors, const Poll& poll) {
  constexpr std::size_t kRowsAtOnce = 1024;
  prepare_batch(batch, vectors);
  for (std::size_t done = 0; done < vectors.rows; done += kRowsAtOnce) {
    if (done != 0) poll();
    const Matrix slice{vectors.row(done), std::min(kRowsAtOnce, vectors.rows - done), vectors.dim};
    while (!stage_slice(slice, batch.slots_)) {
      const std::lock_guard upkeep(locks_.upkeep);
      make_room(vectors.rows - done);
    }
  }
}

std::size_t Index::publish(Batch* batch, std::span<const Id> ids, std::span<const Id> removed,
                           const Stamp& stamp) {
  if (batch != nullptr && &batch->index_ != this) throw ArgumentError("another index's batch");
  if (ids.size() != (batch ? batch->slots_.size() : 0)) throw ArgumentError("one id per vector");
  if (std::any_of(ids.begin(), ids.end(), [](Id id) { return id < 0; })) {
    throw ArgumentError("ids must not be negative");
  }
  const std::lock_guard view(locks_.view);
  std::size_t gone = 0;
  for (const Id id : removed) gone += contents_.slots->remove(id) ? 1 : 0;
  if (batch != nullptr) {
    for (std::size_t i = 0; i < ids.size(); ++i) contents_.slots->publish(batch->slots_[i], ids[i]);
    batch->slots_.clear();
  }
  stamp_ = stamp;
  return gone;
}

}  // namespace lvq
