// Answers one query: walks the graph and scans what is not yet in it, or scans all; then reranks.
#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include "index/contents.h"
#include "index/mask.h"

namespace lvq {

struct SearchOptions {
  std::size_t k = 10;
  std::size_t window = 0;    // 0 scans. It may be below k: a walk meets more than it expands.
  std::size_t capacity = 0;  // The least number of candidates to keep for reranking.
  std::size_t prefetch = 0;  // Rows fetched ahead; 0 chooses by their size.
  std::optional<Mask> mask;
};

struct Answer {
  std::vector<Ranked> nearest;  // Tagged with slots; min(k, live matches) of them, best first.
  bool scanned = false;
  std::size_t scored = 0;
};

// The query must be valid. `skip` is treated as absent. The caller holds the view lock.
Answer search_one(const Contents& contents, const Options& index, const float* query,
                  const SearchOptions& options, Slot skip);

// The public form of a distance: higher is closer.
float score_of(float distance, Metric metric);

}  // namespace lvq
