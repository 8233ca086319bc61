// Adding, deleting and consolidating.
#include <algorithm>
#include <mutex>
#include <shared_mutex>
#include <utility>

#include "index/index.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

// Stores rows in their slots. Returns the slots to link: all but zero vectors under cosine, which
// would be nearer to every unit vector than most of its true neighbours.
template <typename FillRow>
std::vector<Slot> store_rows(Vectors& vectors, std::span<const Slot> slots, std::size_t threads,
                             FillRow fill_row) {
  constexpr std::size_t kRowsPerTask = 32;
  std::vector<Slot> linked(slots.begin(), slots.end());
  parallel_for((slots.size() + kRowsPerTask - 1) / kRowsPerTask, threads, [&](std::size_t task) {
    std::vector<float> row(vectors.width());
    const std::size_t end = std::min(slots.size(), (task + 1) * kRowsPerTask);
    for (std::size_t i = task * kRowsPerTask; i < end; ++i) {
      if (!fill_row(i, row.data())) linked[i] = kNoSlot;
      vectors.store(slots[i], row.data());
    }
  });
  std::erase(linked, kNoSlot);
  return linked;
}

// A sample of the held and the incoming vectors, each in proportion.
Means learn_means(const Options& options, const Vectors& vectors, std::span<const Slot> held,
                  const Matrix& incoming, std::size_t threads) {
  const std::size_t total = held.size() + incoming.rows;
  const std::size_t size = std::min(total, Means::sample_size(options.means));
  const std::size_t from_held = size * held.size() / total;
  std::vector<float> sample = prepare_sample(incoming, options, size - from_held);
  for (std::size_t i = 0; i < from_held; ++i) {
    sample.resize(sample.size() + vectors.width());
    vectors.decode(held[i * held.size() / from_held], &sample[sample.size() - vectors.width()]);
  }
  return Means::learn(sample, vectors.width(), options.means, threads);
}

}  // namespace

Batch::~Batch() {
  if (slots_.empty()) return;
  const std::shared_lock view(index_.locks_.view);
  for (const Slot slot : slots_) index_.contents_.slots->discard(slot);
}

Site Index::site() const {
  return {*contents_.graph,
          *contents_.vectors,
          contents_.slots->lives,
          contents_.slots->end(),
          contents_.slots->deleted_count() != 0,
          options_.build_window,
          threads_};
}

void Index::make_room(std::size_t count) {
  SlotTable& slots = *contents_.slots;
  const std::size_t needed = slots.used_count() + count;
  if (needed <= slots.capacity()) return;
  if (needed > kMaxSlots) throw ArgumentError("an index holds at most 2**30 vectors");
  const std::size_t capacity = std::bit_ceil(needed);
  const std::lock_guard view(locks_.view);
  contents_.vectors->reserve(capacity);
  if (contents_.graph) contents_.graph->reserve(capacity);
  slots.reserve(capacity);
}

// The encoded vectors and the graph are built aside, while searches scan the floats.
void Index::start_graph(const Matrix& incoming) {
  const SlotTable& slots = *contents_.slots;
  const Vectors& floats = *contents_.vectors;
  std::vector<Slot> held;
  for (Slot slot = 0; slot < slots.end(); ++slot) {
    const Life life = slots.lives.get(slot);
    if (life == Life::kLive || life == Life::kStaged) held.push_back(slot);
  }
  std::unique_ptr<Vectors> vectors =
      options_.encoding.is_float()
          ? make_float_vectors(options_.dim)
          : make_lvq_vectors(options_.dim, options_.metric, options_.encoding,
                             learn_means(options_, floats, held, incoming, threads_));
  auto graph = std::make_unique<Graph>(options_.degree);
  vectors->reserve(slots.capacity());
  graph->reserve(slots.capacity());
  const std::vector<Slot> linked =
      store_rows(*vectors, held, threads_, [&](std::size_t i, float* row) {
        floats.decode(held[i], row);
        return options_.metric != Metric::kCosine ||
               std::any_of(row, row + options_.dim, [](float x) { return x != 0; });
      });
  const Site aside{*graph,  *vectors, slots.lives, slots.end(), false, options_.build_window,
                   threads_};
  for (std::size_t at = 0; at < linked.size(); at += kSliceSize) {
    insert(aside, std::span(linked).subspan(at, std::min(kSliceSize, linked.size() - at)));
  }
  const std::lock_guard view(locks_.view);
  std::swap(contents_.vectors, vectors);
  std::swap(contents_.graph, graph);
}

void Index::train(const Matrix& sample) {
  validate(sample, options_, "vector");
  const std::lock_guard writer(locks_.writer);
  if (!contents_.graph && sample.rows != 0) start_graph(sample);
}

void Index::stage_slice(const Matrix& vectors, std::vector<Slot>& staged) {
  make_room(vectors.rows);
  for (std::size_t i = 0; i < vectors.rows; ++i) staged.push_back(contents_.slots->allocate());
  const std::vector<Slot> linked =
      store_rows(*contents_.vectors, std::span(staged).last(vectors.rows), threads_,
                 [&](std::size_t i, float* row) { return prepare(vectors.row(i), options_, row); });
  if (contents_.graph) insert(site(), linked);
}

void Index::stage(Batch& batch, const Matrix& vectors, const Poll& poll) {
  if (&batch.index_ != this) throw ArgumentError("another index's batch");
  validate(vectors, options_, "vector");
  // Each insertion walks through the deleted, so among many of them it is cheaper to cut them out.
  if (const Stats now = stats(); now.deleted > now.live) consolidate(poll);
  batch.slots_.reserve(batch.slots_.size() + vectors.rows);
  for (std::size_t done = 0; done < vectors.rows; done += kSliceSize) {
    if (done != 0) poll();
    const Matrix rest{vectors.row(done), vectors.rows - done, vectors.dim};
    const std::lock_guard writer(locks_.writer);
    const SlotTable& slots = *contents_.slots;
    if (!contents_.graph &&
        slots.used_count() + rest.rows >= options_.exact_below + slots.deleted_count()) {
      start_graph(rest);
    }
    stage_slice({rest.data, std::min(kSliceSize, rest.rows), rest.dim}, batch.slots_);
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

template <typename Step>
void Index::in_slices(std::size_t size, const Poll& poll, Step step) {
  for (std::size_t begin = 0;; begin += size) {
    poll();
    const std::lock_guard writer(locks_.writer);
    const std::size_t end = std::min(begin + size, contents_.slots->end());
    if (begin >= end) return;
    step(SlotRange{static_cast<Slot>(begin), static_cast<Slot>(end)});
  }
}

std::size_t Index::consolidate(const Poll& poll) {
  constexpr std::size_t kQuickSlice = 8 * kSliceSize;
  const std::lock_guard turn(locks_.consolidation);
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
  graph_slices(kSliceSize, [&](SlotRange range) { relink_stranded(site(), range); });
  graph_slices(2 * kSliceSize, [&](SlotRange range) {
    std::vector<Slot> dropped;
    bypass_doomed(site(), range, dropped);
    rescue(site(), std::move(dropped));
  });
  {
    const std::lock_guard writer(locks_.writer);
    if (contents_.graph) replace_doomed_entries(site());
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
    if (contents_.graph) rescue(site(), std::move(dropped));
  });
  const std::lock_guard writer(locks_.writer);
  if (contents_.graph) {
    for (const Slot slot : doomed) contents_.graph->remove(slot);
  }
  std::reverse(doomed.begin(), doomed.end());  // Low slots are reused first.
  slots.release(doomed);
  if (slots.used_count() == 0) {  // Gives the memory back, and forgets the means.
    Contents fresh = Contents::empty(options_.dim);
    const std::lock_guard view(locks_.view);
    std::swap(contents_, fresh);
  }
  return doomed.size();
}

}  // namespace lvq
