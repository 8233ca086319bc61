#include "index/slot_table.h"

#include <algorithm>
#include <bit>
#include <cstdint>

#include "support/prefetch.h"

namespace lvq {
namespace {

constexpr std::size_t kSampleSize = 512;

// Multiplication by the golden ratio spreads consecutive ids evenly; the fold mixes in high bits.
std::uint64_t hash_of(Id id) {
  const auto bits = static_cast<std::uint64_t>(id);
  return (bits ^ bits >> 32) * 0x9e3779b97f4a7c15U;
}

}  // namespace

std::size_t SlotTable::home(Id id) const {
  return hash_of(id) >> (64 - std::countr_zero(buckets_.size()));
}

bool SlotTable::is_sampled(Id id) const {
  return sample_bits_ && std::countl_zero(hash_of(id)) >= *sample_bits_;
}

std::span<const Slot> SlotTable::sample() const {
  const std::lock_guard guard(sampling_);
  const auto bits = static_cast<int>(std::bit_width(live_ / kSampleSize));
  if (sample_bits_ == bits) return sample_;
  sample_bits_.reset();
  sample_.clear();
  sample_.reserve(2 * kSampleSize);  // So that publish() cannot fail.
  const std::size_t end = end_;
  for (Slot slot = 0; slot < end; ++slot) {
    if (is_live(slot) && std::countl_zero(hash_of(id(slot))) >= bits) sample_.push_back(slot);
  }
  sample_bits_ = bits;
  return sample_;
}

std::size_t SlotTable::bucket_of(Id id) const {
  std::size_t at = home(id);
  while (buckets_[at] != kNoSlot && this->id(buckets_[at]) != id) {
    at = (at + 1) & (buckets_.size() - 1);
  }
  return at;
}

Slot SlotTable::find(Id id) const {
  hash_ids();
  return buckets_[bucket_of(id)];
}

void SlotTable::rehash(std::size_t slots) const {
  constexpr std::size_t kAhead = 16;
  const std::size_t end = end_;
  ids_.verify_range(0, end);
  const Id* ids = ids_.unverified<Id>(0);
  buckets_ = std::vector<Slot>(std::bit_ceil(2 * std::max<std::size_t>(slots, 1)), kNoSlot);
  is_hashed_ = false;
  for (Slot slot = 0; slot < end; ++slot) {
    if (slot + kAhead < end) prefetch(&buckets_[home(ids[slot + kAhead])], sizeof(Slot));
    if (!is_live(slot)) continue;
    Slot& bucket = buckets_[bucket_of(ids[slot])];
    if (bucket != kNoSlot || ids[slot] < 0) throw LateDamageError("an id is repeated or negative");
    bucket = slot;
  }
  is_hashed_.store(true, std::memory_order_release);
}

void SlotTable::hash_ids_once() const {
  const std::lock_guard guard(hashing_);
  if (!is_hashed_) rehash(capacity_);
}

void SlotTable::reserve(std::size_t slots) {
  if (slots <= capacity_) return;
  lives.reserve(slots);
  ids_.reserve(slots);
  if (!is_hashed_ || buckets_.size() < 2 * slots) rehash(slots);
  capacity_ = slots;
}

Slot SlotTable::allocate() {
  Slot slot = 0;
  if (free_.empty()) {
    slot = static_cast<Slot>(end_++);
  } else {
    slot = free_.back();
    free_.pop_back();
  }
  lives.set(slot, Life::kStaged);
  used_++;
  return slot;
}

void SlotTable::publish(Slot slot, Id id) {
  remove(id);
  *ids_.row<Id>(slot) = id;
  buckets_[bucket_of(id)] = slot;
  lives.set(slot, Life::kLive);
  live_++;
  if (sample_.size() == sample_.capacity()) sample_bits_.reset();
  if (is_sampled(id)) sample_.push_back(slot);
}

bool SlotTable::remove(Id id) {
  hash_ids();
  std::size_t hole = bucket_of(id);
  if (buckets_[hole] == kNoSlot) return false;
  deleted_++;
  live_--;
  lives.set(buckets_[hole], Life::kDeleted);
  if (is_sampled(id)) std::erase(sample_, buckets_[hole]);
  // Later entries move back over the hole, unless that would put them before their home.
  const std::size_t mask = buckets_.size() - 1;
  for (std::size_t at = (hole + 1) & mask; buckets_[at] != kNoSlot; at = (at + 1) & mask) {
    if (((at - home(this->id(buckets_[at]))) & mask) >= ((at - hole) & mask)) {
      buckets_[hole] = buckets_[at];
      hole = at;
    }
  }
  buckets_[hole] = kNoSlot;
  return true;
}

void SlotTable::discard(Slot slot) {
  deleted_++;
  lives.set(slot, Life::kDeleted);
}

void SlotTable::release(std::span<const Slot> slots) {
  free_.insert(free_.end(), slots.begin(), slots.end());
  for (const Slot slot : slots) lives.set(slot, Life::kFree);
  deleted_ -= slots.size();
  used_ -= slots.size();
}

void SlotTable::restore(std::size_t count) {
  capacity_ = end_ = used_ = count;
  live_ = count_of(lives, count, Life::kLive);
  deleted_ = count_of(lives, count, Life::kDeleted);
  if (live_ + deleted_ != count) throw DamageError("a slot is neither live nor deleted");
  is_hashed_ = false;
}

}  // namespace lvq
