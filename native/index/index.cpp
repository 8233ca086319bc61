// The index's life cycle and its reads. The other index_*.cpp files have the changes.
#include "index/index.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <mutex>
#include <shared_mutex>
#include <utility>

#include "quantize/lvq_codec.h"
#include "simd/dispatch.h"
#include "support/thread_pool.h"

namespace lvq {

Index::Index(const Options& options, std::size_t threads) : options_(options), threads_(threads) {
  options.validate();
  kernels();  // A bad LVQSTORE_SIMD is reported now, not in the middle of a write.
  contents_ = Contents::empty(options.dim);
}

Index::Index(Snapshot snapshot, std::size_t threads)
    : options_(snapshot.options),
      threads_(threads),
      contents_(std::move(snapshot.contents)),
      stamp_(snapshot.stamp) {}

Stamp Index::stamp() const {
  const std::shared_lock view(locks_.view);
  return stamp_;
}

Stats Index::stats() const {
  const std::shared_lock view(locks_.view);
  const SlotTable& slots = *contents_.slots;
  const Graph* graph = contents_.graph.get();
  const Means* means = contents_.vectors->means();
  std::size_t slot_bytes = sizeof(Id) + sizeof(Life) + 2 * sizeof(Slot);
  Guide* guide = contents_.guidance.current.get();
  if (guide != nullptr) slot_bytes += guide->rows().stride();
  if (contents_.weights) slot_bytes += sizeof(float);
  for (const RowArray* array : contents_.vectors->arrays()) slot_bytes += array->stride();
  if (graph != nullptr) slot_bytes += (graph->max_degree() + 2) * sizeof(Slot) + sizeof(Role);
  return {.live = slots.live_count(),
          .deleted = slots.deleted_count(),
          .unlinked = is_due_for_graph(0) ? slots.live_count() : contents_.unlinked->slots().size(),
          .slots = slots.end(),
          .twins = graph ? graph->twin_count() : 0,
          .means = means ? means->count() : 0,
          .components = guide ? guide->projection().matrix.rows() : 0,
          .bytes = slots.end() * slot_bytes,
          .has_graph = graph != nullptr,
          .has_plain_edges = graph && options_.metric == Metric::kDot && !contents_.weights,
          .edits = edits_,
          .walks = walks_,
          .scans = scans_,
          .scored = scored_};
}

void Index::search(const Matrix& queries, const SearchOptions& options, std::span<const Id> skips,
                   std::size_t threads, Id* ids, float* scores) const {
  validate(queries, options_, "query");
  if (options.k == 0) return;
  if (!skips.empty() && skips.size() != queries.rows) throw ArgumentError("one skip per query");
  parallel_for(queries.rows, threads, [&](std::size_t row) {
    Id* row_ids = ids + row * options.k;
    float* row_scores = scores + row * options.k;
    std::fill_n(row_ids, options.k, -1);
    std::fill_n(row_scores, options.k, -std::numeric_limits<float>::infinity());
    const std::shared_lock view(locks_.view);
    const Slot skip = skips.empty() ? kNoSlot : contents_.slots->find(skips[row]);
    const Answer answer = search_one(contents_, options_, queries.row(row), options, skip);
    for (std::size_t i = 0; i < answer.nearest.size(); ++i) {
      row_ids[i] = contents_.slots->id(answer.nearest[i].tag());
      row_scores[i] = score_of(answer.nearest[i].distance(), options_.metric);
    }
    (answer.scanned ? scans_ : walks_)++;
    scored_ += answer.scored;
  });
}

Background Index::background(const Matrix& query) const {
  if (query.rows != 1) throw ArgumentError("one query");
  validate(query, options_, "query");
  const std::shared_lock view(locks_.view);
  return background_of(contents_, options_, query.data);
}

std::vector<float> Index::scores(const Matrix& query, std::span<const Id> ids) const {
  if (query.rows != 1) throw ArgumentError("one query");
  validate(query, options_, "query");
  std::vector<float> found(ids.size());
  const std::shared_lock view(locks_.view);
  score_ids(contents_, options_, query.data, ids, found.data());
  return found;
}

float Index::error_bound(Id id) const {
  const std::shared_lock view(locks_.view);
  const Slot slot = contents_.slots->find(id);
  return slot == kNoSlot ? 0 : contents_.vectors->error_bound(slot);
}

double Index::quantization_error(const Matrix& sample, const Matrix& training) const {
  validate(sample, options_, "vector");
  validate(training, options_, "vector");
  std::shared_lock view(locks_.view);
  if (contents_.vectors->means() == nullptr || sample.rows == 0) return 0;
  Means means = *contents_.vectors->means();
  view.unlock();
  if (training.rows != 0) {
    means = Means::learn(prepare_rows(training, options_), padded_width(options_.dim),
                         options_.means, 1);
  }
  return first_level_error(prepare_rows(sample, options_), options_.dim, options_.encoding, means);
}

void Index::reconstruct(std::span<const Id> ids, float* out) const {
  std::vector<float> decoded(padded_width(options_.dim));
  const std::shared_lock view(locks_.view);
  for (const Id id : ids) {
    const Slot slot = contents_.slots->find(id);
    if (slot == kNoSlot) throw ArgumentError("id " + std::to_string(id) + " is not in the index");
    contents_.vectors->decode(slot, decoded.data());
    out = std::copy_n(decoded.begin(), options_.dim, out);
  }
}

void Index::agrees(std::span<const Id> ids, const Matrix& originals, bool* out) const {
  if (originals.rows != ids.size() || originals.dim != options_.dim) {
    throw ArgumentError("one original per id");
  }
  std::vector<float> original(padded_width(options_.dim));
  std::vector<float> decoded(original.size());
  const std::shared_lock view(locks_.view);
  for (std::size_t i = 0; i < ids.size(); ++i) {
    const Slot slot = contents_.slots->find(ids[i]);
    out[i] = slot != kNoSlot;
    if (!out[i]) continue;
    prepare(originals.row(i), options_, original.data());
    contents_.vectors->decode(slot, decoded.data());
    const float allowed = contents_.vectors->error_bound(slot);
    for (std::size_t j = 0; j < options_.dim; ++j) {
      out[i] &= std::abs(original[j] - decoded[j]) <= allowed + 1e-5F * std::abs(decoded[j]);
    }
  }
}

void Index::slots_of(std::span<const Id> ids, std::int64_t* out) const {
  const std::shared_lock view(locks_.view);
  for (const Id id : ids) {
    const Slot slot = contents_.slots->find(id);
    *out++ = slot == kNoSlot ? -1 : std::int64_t{slot};
  }
}

std::vector<Id> Index::ids(const Mask* mask) const {
  const std::shared_lock view(locks_.view);
  const SlotTable& slots = *contents_.slots;
  std::vector<Id> found;
  for_each_slot(mask, slots.end(), [&](Slot slot, bool passes) {
    if (passes && slots.is_live(slot)) found.push_back(slots.id(slot));
  });
  return found;
}

Roster Index::begin_saving(SectionWriter& writer, const std::string& notes) {
  const std::lock_guard upkeep(locks_.upkeep);
  make_room_for_appends();
  Roster roster;
  {
    const std::lock_guard append(locks_.append);
    const std::shared_lock view(locks_.view);
    roster = take_roster(contents_, stamp_);
  }
  write_snapshot(writer, options_, contents_, roster, notes);
  return roster;
}

void Index::warm(const Poll& poll) const {
  constexpr std::size_t kRowsAtOnce = 16'384;
  in_slices(kRowsAtOnce, poll, [&](SlotRange range) {
    const Guidance& guidance = contents_.guidance;
    contents_.slots->ids().verify_range(range.begin, range.end);
    contents_.vectors->arrays()[0]->verify_range(range.begin, range.end);
    if (guidance.current) guidance.current->rows().verify_range(range.begin, range.end);
    if (contents_.graph) contents_.graph->verify_edges(range.begin, range.end);
  });
}

void Index::check() const {
  const std::lock_guard upkeep(locks_.upkeep);
  const std::lock_guard append(locks_.append);
  const std::shared_lock view(locks_.view);
  check_invariants(contents_);
}

}  // namespace lvq
