// Keeps an index's guide true to the vectors that it holds.
//
// Each time the index has taken half as many vectors again, the projection is tested on a sample.
// It is learnt afresh if it now loses more, or came from too few. The next guide is filled from
// the stored codes, a slice at a time, while the old one serves. No edge changes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>

#include "quantize/guide.h"
#include "quantize/vectors.h"

namespace lvq {

struct Options;

// A guide is learnt from at least this many vectors, and from up to so many times as many.
inline constexpr std::size_t kLeastGuideSample = 1024;
inline constexpr std::size_t kFullSampleFactor = 6;

// What decides when to learn again. It is stored in snapshots.
struct GuideHistory {
  std::uint32_t sample_size = 0;  // That the last learning had; 0 before any.
  std::uint32_t stored = 0;       // Vectors stored since the projection was last tested.
  float lost_share = 0;           // Of held-out vectors, when it was learnt.
};

// The most cache lines that a guide's row may have; 0 if such an index has no guide.
std::size_t most_guide_lines(const Options& options);

struct LearntGuide {
  std::unique_ptr<Guide> guide;  // Without rows yet. Null if no projection pays.
  GuideHistory history;
};

LearntGuide learn_guide(std::span<const float> sample, const Options& options, std::size_t capacity,
                        std::size_t threads);

// Changes need the index's append lock, and all but store() its upkeep lock too. Searches read
// `current` under its view lock.
struct Guidance {
  std::unique_ptr<Guide> current;  // Null if no projection pays.
  GuideHistory history;
  std::unique_ptr<Guide> next;  // Has the rows below `filled`.
  std::size_t filled = 0;
  bool is_changing = false;  // To `next`, which may be null.

  // Also needs the view lock.
  void reserve(std::size_t slots);

  // May run in parallel for different slots.
  void store(Slot slot, const float* x);

  [[nodiscard]] bool is_due_for_evaluation(std::size_t size, std::size_t least_sample) const;

  // `sample` is padded vectors drawn from an index of `size`.
  [[nodiscard]] bool is_outdated(std::span<const float> sample, std::size_t size,
                                 std::size_t least_sample) const;

  void start_change(LearntGuide learnt);

  // Fills up to `count` more rows of the next guide. True once it has all below `end`.
  bool fill(const Vectors& vectors, std::size_t count, std::size_t end, std::size_t threads);

  // Also needs the view lock. Returns the old guide, to be freed outside it.
  std::unique_ptr<Guide> finish_change();
};

}  // namespace lvq
