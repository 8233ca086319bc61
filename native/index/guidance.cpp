#include "index/guidance.h"

#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

#include "index/contents.h"
#include "quantize/principal.h"
#include "support/thread_pool.h"

namespace lvq {

// The index, with its guide, takes at most half the memory of an HNSW graph over floats. The other
// encodings are chosen to save memory or for a finer first level, and get none.
std::size_t most_guide_lines(const Options& options) {
  constexpr std::size_t kOverhead = 266;      // Bytes a vector beside its codes.
  constexpr std::size_t kHnswOverhead = 272;  // Beside its floats, at M = 16.
  if (options.encoding.first_bits != 4 || options.encoding.second_bits != 8) return 0;
  const std::size_t allowed = (options.dim * sizeof(float) + kHnswOverhead) / 2;
  const std::size_t used = padded_width(options.dim) * (4 + 8) / 8 + kOverhead;
  return allowed > used ? std::min(kMostGuideLines, (allowed - used) / 64) : 0;
}

void Guidance::reserve(std::size_t slots) {
  if (current) current->rows().reserve(slots);
  if (next) next->rows().reserve(slots);
}

void Guidance::store(Slot slot, const float* x) {
  if (current) current->store(slot, x);
  if (next && slot < filled) next->store(slot, x);
}

bool Guidance::is_due_for_evaluation(std::size_t size, std::size_t least_sample) const {
  if (is_changing || size < least_sample) return false;
  return history.sample_size == 0 || history.stored >= std::max(4 * least_sample, size / 3);
}

bool Guidance::is_outdated(std::span<const float> sample, std::size_t size,
                           std::size_t least_sample) const {
  if (!current ||
      std::min(size, kFullSampleFactor * least_sample) >= std::size_t{2} * history.sample_size) {
    return true;
  }
  return current->lost_share(sample) > 1.15 * history.lost_share + 0.01;
}

LearntGuide learn_guide(std::span<const float> sample, const Options& options, std::size_t capacity,
                        std::size_t threads) {
  const std::size_t width = padded_width(options.dim);
  std::optional<Projection> projection =
      learn_projection(sample, width, most_guide_lines(options), threads);
  LearntGuide learnt{nullptr, {.sample_size = static_cast<std::uint32_t>(sample.size() / width)}};
  if (projection) {
    learnt.guide = std::make_unique<Guide>(std::move(*projection));
    learnt.guide->rows().reserve(capacity);
    learnt.history.lost_share =
        static_cast<float>(learnt.guide->lost_share(sample.last(kHeldOut * width)));
  }
  return learnt;
}

void Guidance::start_change(LearntGuide learnt) {
  next = std::move(learnt.guide);
  history = learnt.history;
  filled = 0;
  is_changing = true;
}

bool Guidance::fill(const Vectors& vectors, std::size_t count, std::size_t end,
                    std::size_t threads) {
  constexpr std::size_t kRowsPerTask = 64;
  if (!next) return true;
  const std::size_t stop = std::min(end, filled + count);
  parallel_for((stop - filled + kRowsPerTask - 1) / kRowsPerTask, threads, [&](std::size_t task) {
    std::vector<float> x(vectors.width());
    const std::size_t first = filled + task * kRowsPerTask;
    for (auto slot = static_cast<Slot>(first); slot < std::min(stop, first + kRowsPerTask);
         ++slot) {
      vectors.decode(slot, x.data());
      next->store(slot, x.data());
    }
  });
  filled = stop;
  return filled == end;
}

std::unique_ptr<Guide> Guidance::finish_change() {
  is_changing = false;
  return std::exchange(current, std::move(next));
}

}  // namespace lvq
