// How far a query is from the stored vectors at large, which tells whether a near one stands out.
#pragma once

#include <span>
#include <vector>

#include "index/contents.h"

namespace lvq {

// Distances are the core's own: squared under cosine and l2, and minus the product under dot.
struct Background {
  std::vector<float> distances;  // To a sample of the vectors, in no order.
  double perfect = 0;     // To a vector of the usual length that points the way of the query.
  double unrelated = 0;   // To one at right angles to the query.
  double unevenness = 0;  // Under dot: the variance of the lengths, over their squared mean.
};

// For both, the query must be valid, and the caller holds the view lock.
Background background_of(const Contents& contents, const Options& index, const float* query);

// Writes each id's score, as a search would give it; 0 for an unknown id.
void score_ids(const Contents& contents, const Options& index, const float* query,
               std::span<const Id> ids, float* scores);

}  // namespace lvq
