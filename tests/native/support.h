// What the native tests share.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <span>
#include <vector>

#include "index/index.h"
#include "support/random.h"

#define CHECK(condition) lvq::check_that(condition, #condition, __FILE__, __LINE__)

namespace lvq {

inline void check_that(bool holds, const char* text, const char* file, int line) {
  if (holds) return;
  std::fprintf(stderr, "%s:%d: failed: %s\n", file, line, text);
  std::abort();
}

inline void no_poll() {}

inline std::vector<float> random_floats(Random& random, std::size_t count) {
  std::vector<float> values(count);
  for (float& value : values) value = static_cast<float>(2 * random.fraction() - 1);
  return values;
}

// Vectors that vary in sixteen directions only.
inline std::vector<float> narrow_vectors(Random& random, std::size_t count, std::size_t dim) {
  const std::vector<float> parts = random_floats(random, 16 * count);
  std::vector<float> values(count * dim);
  for (std::size_t j = 0; j < values.size(); ++j) values[j] = parts[j / dim * 16 + j % 16];
  return values;
}

inline std::vector<Id> id_range(Id first, std::size_t count) {
  std::vector<Id> ids(count);
  std::iota(ids.begin(), ids.end(), first);
  return ids;
}

inline void add(Index& index, std::span<const float> vectors, std::span<const Id> ids) {
  Batch batch(index);
  index.stage_linked(batch, {vectors.data(), ids.size(), index.options().dim}, no_poll);
  index.publish(&batch, ids, {}, {});
}

// As add(), but it leaves them unlinked.
inline void append(Index& index, std::span<const float> vectors, std::span<const Id> ids) {
  Batch batch(index);
  index.stage(batch, {vectors.data(), ids.size(), index.options().dim}, no_poll);
  index.publish(&batch, ids, {}, {});
}

inline MemoryFile snapshot_of(Index& index, const std::string& notes = "") {
  MemoryFile file;
  SectionWriter writer(file);
  const Roster roster = index.begin_saving(writer, notes);
  write_attachment(
      writer, "ids",
      {reinterpret_cast<const std::uint8_t*>(roster.ids.data()), roster.ids.size() * sizeof(Id)});
  end_snapshot(writer);
  return file;
}

inline std::vector<Id> nearest(const Index& index, const float* query, std::size_t k,
                               std::size_t window) {
  std::vector<Id> ids(k);
  std::vector<float> scores(k);
  index.search({query, 1, index.options().dim}, {k, window, 0, 0, std::nullopt}, {}, 1, ids.data(),
               scores.data());
  return ids;
}

}  // namespace lvq
