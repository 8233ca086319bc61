#include "index/background.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "graph/walk.h"
#include "index/input.h"
#include "index/search.h"

namespace lvq {
namespace {

constexpr double kNegligibleSquare = 1e-3;  // Of the mean. Codes may not give a zero exactly.

Probe& aimed(const Vectors& vectors, const Options& index, const float* query) {
  Probe& probe = this_thread_walker().probe;
  probe.query.resize(vectors.width());
  prepare(query, index, probe.query.data());
  vectors.aim(probe, index.metric);
  return probe;
}

struct Lengths {
  double mean = 0;
  double mean_square = 0;
};

// Zero vectors are left out: they stand in for missing ones, and say nothing of the model.
Lengths lengths_of(const Vectors& vectors, std::span<const Slot> slots) {
  Probe& probe = this_thread_walker().probe;
  probe.query.assign(vectors.width(), 0);
  vectors.aim(probe, Metric::kL2);
  std::vector<float> squares(slots.size());
  vectors.estimate(probe, slots, squares.data());
  const double total = std::accumulate(squares.begin(), squares.end(), 0.0);
  const double negligible = std::max(0.0, kNegligibleSquare * total / squares.size());
  std::erase_if(squares, [&](double square) { return square <= negligible; });
  Lengths lengths;
  for (const double square : squares) {
    lengths.mean += std::sqrt(square) / squares.size();
    lengths.mean_square += square / squares.size();
  }
  return lengths;
}

}  // namespace

Background background_of(const Contents& contents, const Options& index, const float* query) {
  const Vectors& vectors = *contents.vectors;
  const std::span<const Slot> sample = contents.slots->sample();
  if (sample.empty()) return {};
  Background found{.distances = std::vector<float>(sample.size())};
  vectors.estimate(aimed(vectors, index, query), sample, found.distances.data());
  if (index.metric == Metric::kCosine) {
    found.unrelated = 2;
    return found;
  }
  const Lengths theirs = lengths_of(vectors, sample);
  const double own = std::inner_product(query, query + index.dim, query, 0.0);
  if (index.metric == Metric::kDot) {
    found.perfect = -std::sqrt(own * theirs.mean_square);
    if (theirs.mean > 0) found.unevenness = theirs.mean_square / (theirs.mean * theirs.mean) - 1;
  } else {
    found.unrelated = own + theirs.mean_square;
    found.perfect = found.unrelated - 2 * std::sqrt(own * theirs.mean_square);
  }
  return found;
}

void score_ids(const Contents& contents, const Options& index, const float* query,
               std::span<const Id> ids, float* scores) {
  const Vectors& vectors = *contents.vectors;
  std::vector<Slot> slots;
  slots.reserve(ids.size());
  for (const Id id : ids) {
    slots.push_back(contents.slots->find(id));
    if (slots.back() != kNoSlot) vectors.prefetch_whole(slots.back());
  }
  Probe& probe = aimed(vectors, index, query);
  for (const Slot slot : slots) {
    *scores++ = slot == kNoSlot ? 0 : score_of(vectors.distance(probe, slot), index.metric);
  }
}

}  // namespace lvq
