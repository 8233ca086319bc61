// Learning the means when the graph starts, and the guide whenever that is due.
#include <algorithm>
#include <mutex>
#include <utility>

#include "index/index.h"
#include "index/sample.h"
#include "quantize/principal.h"

namespace lvq {

bool Index::is_due_for_graph(std::size_t incoming) const {
  const SlotTable& slots = *contents_.slots;
  const std::size_t least = std::max<std::size_t>(1, options_.exact_below);
  return !contents_.graph && slots.used_count() + incoming >= least + slots.deleted_count();
}

std::vector<Slot> Index::stored_slots() const {
  const std::lock_guard append(locks_.append);
  return held_slots(*contents_.slots);
}

// The vectors are encoded aside, while searches scan the floats.
void Index::start_graph(const Matrix& incoming) {
  const Vectors& floats = *contents_.vectors;
  Contents aside = Contents::empty(options_.dim);
  if (!options_.encoding.is_float()) {
    const std::size_t width = floats.width();
    const std::vector<float> sample =
        draw_sample(options_, floats, stored_slots(), incoming, Means::sample_size(options_.means));
    if (sample.empty()) return;  // All were deleted just now.
    aside.vectors = make_lvq_vectors(options_.dim, options_.metric, options_.encoding,
                                     Means::learn(sample, width, options_.means, threads_));
    if (sample.size() >= least_guide_sample_ * width) {
      const std::size_t size =
          std::min(sample.size(), kFullSampleFactor * least_guide_sample_ * width);
      aside.guidance.start_change(
          learn_guide(std::span(sample).first(size), options_, 0, threads_));
      aside.guidance.finish_change();
    }
  }
  aside.graph = std::make_unique<Graph>(options_.degree);
  if (options_.metric == Metric::kDot) aside.weights = std::make_unique<RowArray>(sizeof(float));

  const std::lock_guard append(locks_.append);
  const std::vector<Slot> held = held_slots(*contents_.slots);
  aside.reserve_rows(contents_.slots->capacity());
  aside.unlinked->push(
      aside.store_rows(options_.metric, held, threads_,
                       [&](std::size_t i, float* row) { floats.decode(held[i], row); }));
  const std::lock_guard view(locks_.view);
  contents_.has_zeros = aside.unlinked->slots().size() < held.size();
  std::swap(contents_.vectors, aside.vectors);
  std::swap(contents_.graph, aside.graph);
  std::swap(contents_.unlinked, aside.unlinked);
  std::swap(contents_.weights, aside.weights);
  std::swap(contents_.guidance, aside.guidance);
  edits_++;
}

void Index::train(const Matrix& sample) {
  validate(sample, options_, "vector");
  const std::lock_guard upkeep(locks_.upkeep);
  if (!contents_.graph && sample.rows != 0) start_graph(sample);
}

bool Index::is_guide_due() const {
  const std::lock_guard append(locks_.append);
  const SlotTable& slots = *contents_.slots;
  const Guidance& guidance = contents_.guidance;
  return contents_.graph && most_guide_lines(options_) != 0 &&
         (guidance.is_changing ||
          guidance.is_due_for_evaluation(slots.used_count() - slots.deleted_count(),
                                         least_guide_sample_));
}

void Index::evaluate_guide(const Matrix& incoming) {
  Guidance& guidance = contents_.guidance;
  const std::vector<Slot> held = stored_slots();
  const auto sample = [&](std::size_t size) {
    return draw_sample(options_, *contents_.vectors, held, incoming, size);
  };
  std::optional<LearntGuide> learnt;
  if (held.size() >= least_guide_sample_ &&  // Many may have been deleted just now.
      guidance.is_outdated(sample(4 * kHeldOut), held.size(), least_guide_sample_)) {
    learnt = learn_guide(sample(kFullSampleFactor * least_guide_sample_), options_,
                         contents_.slots->capacity(), threads_);
  }
  const std::lock_guard append(locks_.append);
  guidance.history.stored = 0;
  if (learnt) guidance.start_change(std::move(*learnt));
  edits_++;
}

bool Index::tend_guide(const Matrix& incoming, std::size_t rows_to_fill) {
  Guidance& guidance = contents_.guidance;
  if (!is_guide_due()) return false;
  if (!guidance.is_changing) evaluate_guide(incoming);
  if (!guidance.is_changing) return false;
  std::unique_ptr<Guide> old;  // Freed outside the locks.
  const std::lock_guard append(locks_.append);
  if (guidance.fill(*contents_.vectors, rows_to_fill, contents_.slots->end(), threads_)) {
    const std::lock_guard view(locks_.view);
    old = guidance.finish_change();
    edits_++;
  }
  return true;
}

bool Index::update_guide(const Poll& poll) {
  constexpr std::size_t kRowsAtOnce = 512;  // Appends wait for so many.
  for (bool has_changed = false; is_guide_due(); has_changed = true) {
    poll();
    const std::lock_guard upkeep(locks_.upkeep);
    make_room_for_appends();
    if (!tend_guide({}, kRowsAtOnce)) return has_changed;
    if (!contents_.guidance.is_changing) return true;
  }
  return false;
}

}  // namespace lvq
