// Cutting deleted vectors out of the graph, and freeing their slots.
#include <algorithm>
#include <mutex>
#include <utility>

#include "index/index.h"

namespace lvq {

void Index::in_slices(std::size_t size, const Poll& poll,
                      const std::function<void(SlotRange)>& step) const {
  for (std::size_t begin = 0;; begin += size) {
    poll();
    const std::lock_guard upkeep(locks_.upkeep);
    const std::size_t end = std::min(begin + size, contents_.slots->end());
    if (begin >= end) return;
    step(SlotRange{static_cast<Slot>(begin), static_cast<Slot>(end)});
  }
}

std::size_t Index::consolidate(const Poll& poll) {
  constexpr std::size_t kQuickSlice = 8 * kSliceSize;
  const std::lock_guard one_at_a_time(locks_.consolidation);
  SlotTable& slots = *contents_.slots;  // Only a consolidation replaces it.
  if (slots.deleted_count() == 0) return 0;
  const auto graph_slices = [&](std::size_t size, auto step) {
    in_slices(size, poll, [&](SlotRange range) {
      if (contents_.graph) step(range);
    });
  };

  in_slices(kQuickSlice, poll, [&](SlotRange range) {
    const std::lock_guard view(locks_.view);
    doom_deleted(contents_.graph.get(), slots.lives, range);
  });
  graph_slices(kSliceSize, [&](SlotRange range) { relink_stranded(context(), range); });
  graph_slices(2 * kSliceSize, [&](SlotRange range) {
    std::vector<Slot> dropped;
    bypass_doomed(context(), range, dropped);
    rescue(context(), std::move(dropped));
  });
  {
    const std::lock_guard upkeep(locks_.upkeep);
    if (contents_.graph) replace_doomed_entries(context());
    const std::lock_guard view(locks_.view);  // Waits out searches that may stand on the doomed.
  }

  // The doomed point at each other, so all lose their edges before any slot is reused.
  std::vector<Slot> doomed;
  in_slices(kQuickSlice, poll, [&](SlotRange range) {
    std::vector<Slot> dropped;
    for (Slot slot = range.begin; slot < range.end; ++slot) {
      if (slots.lives.get(slot) != Life::kDoomed) continue;
      doomed.push_back(slot);
      if (contents_.graph) contents_.graph->set_neighbors(slot, {}, dropped);
    }
    if (contents_.graph) rescue(context(), std::move(dropped));
  });
  std::reverse(doomed.begin(), doomed.end());  // Low slots are reused first.
  free_slots(doomed);
  return doomed.size();
}

void Index::free_slots(std::span<const Slot> doomed) {
  Contents old = Contents::empty(options_.dim);  // Freed outside the locks.
  const std::lock_guard upkeep(locks_.upkeep);
  if (contents_.graph) {
    for (const Slot slot : doomed) contents_.graph->remove(slot);
  }
  const std::lock_guard append(locks_.append);
  const std::lock_guard view(locks_.view);
  SlotTable& slots = *contents_.slots;
  contents_.unlinked->drop_if([&](Slot slot) { return slots.lives.get(slot) == Life::kDoomed; });
  slots.release(doomed);
  edits_ += doomed.size();
  if (slots.used_count() == 0) std::swap(contents_, old);  // This also forgets the means.
}

}  // namespace lvq
