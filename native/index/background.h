// How far a query is from the stored vectors at large, which tells whether a near one stands out.
#pragma once

#include <cstddef>
#include <span>

#include "index/contents.h"

namespace lvq {

// Distances are the core's own: squared under cosine and l2, and minus the product under dot.
struct Background {
  std::size_t live = 0;
  std::size_t sampled = 0;
  double sum = 0;  // Of the distances to the sample,
  double squares = 0;
  double least = 0;
  std::size_t ties = 0;   // How many of the sample are at the least distance.
  double perfect = 0;     // To a vector that matches the query in full,
  double unrelated = 0;   // and to one at right angles to it.
  double unevenness = 0;  // Under dot: the variance of the lengths, over their squared mean.
};

// For both, the query must be valid, and the caller holds the view lock.
Background background_of(const Contents& contents, const Options& index, const float* query);

// Writes each id's score, as a search would give it; 0 for an unknown id.
void score_ids(const Contents& contents, const Options& index, const float* query,
               std::span<const Id> ids, float* scores);

}  // namespace lvq
