// Linking stored vectors into the graph.
#include <algorithm>
#include <cmath>
#include <mutex>
#include <shared_mutex>

#include "index/index.h"

namespace lvq {

BuildContext Index::context() const {
  // A small graph is searched as well by a narrower window.
  constexpr double kFullSize = 250'000;
  constexpr std::size_t kLeastWindow = 50;
  const SlotTable& slots = *contents_.slots;
  const double share = std::pow(static_cast<double>(slots.used_count()) / kFullSize, 0.25);
  const auto scaled = static_cast<std::size_t>(share * static_cast<double>(options_.build_window));
  return {*contents_.graph,
          *contents_.vectors,
          contents_.guidance.current.get(),
          contents_.weights ? contents_.weights->unverified<float>(0) : nullptr,
          slots.lives,
          slots.end(),
          slots.deleted_count() != 0,
          std::min(options_.build_window, std::max(kLeastWindow, scaled)),
          threads_};
}

std::size_t Index::link_slice(std::size_t most) {
  std::vector<Slot> slice;
  {
    const std::shared_lock view(locks_.view);
    const std::span<const Slot> waiting = contents_.unlinked->slots();
    const std::span<const Slot> first = waiting.first(std::min({most, kSliceSize, waiting.size()}));
    slice.assign(first.begin(), first.end());
  }
  const std::size_t count = slice.size();
  if (count == 0) return 0;
  // A slice that failed half-way, for lack of memory say, has linked some of its slots already.
  std::erase_if(slice, [&](Slot slot) {
    return contents_.graph->role(slot) != Role::kLoose || !context().is_wanted(slot);
  });
  edits_ += count;
  insert(context(), slice);
  const std::shared_lock view(locks_.view);
  contents_.unlinked->pop(count);
  return count;
}

std::size_t Index::link(std::size_t most, const Poll& poll) {
  std::size_t done = 0;
  for (std::size_t count = 1; count != 0 && done < most; done += count) {
    poll();
    const std::lock_guard upkeep(locks_.upkeep);
    make_room_for_appends();
    if (is_due_for_graph(0)) start_graph({});
    count = link_slice(most - done);
  }
  return done;
}

void Index::stage_linked(Batch& batch, const Matrix& vectors, const Poll& poll) {
  // While the guide changes, each insertion fills so many rows of the next.
  constexpr std::size_t kGuidedPerInsertion = 64;
  prepare_batch(batch, vectors);
  // Each insertion walks through the deleted, so among many of them it is cheaper to cut them out.
  if (const Stats now = stats(); now.deleted > now.live) consolidate(poll);
  for (std::size_t done = 0; done < vectors.rows; done += kSliceSize) {
    if (done != 0) poll();
    const Matrix rest{vectors.row(done), vectors.rows - done, vectors.dim};
    const Matrix slice{rest.data, std::min(kSliceSize, rest.rows), rest.dim};
    const std::lock_guard upkeep(locks_.upkeep);
    if (is_due_for_graph(rest.rows)) start_graph(rest);
    tend_guide(rest, kGuidedPerInsertion * slice.rows);
    while (!stage_slice(slice, batch.slots_)) make_room(slice.rows);
    while (link_slice(kSliceSize) == kSliceSize) continue;
  }
}

}  // namespace lvq
