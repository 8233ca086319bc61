#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "quantize/encoding.h"
#include "quantize/means.h"
#include "support/aligned.h"
#include "support/row_array.h"
#include "support/types.h"

namespace lvq {

// What quick estimates read.
enum class Level : std::uint8_t { kSketch, kFirst };

// A query prepared for one Vectors, with its working space. Reusable; owned by one thread.
struct Probe {
  Metric metric = Metric::kL2;
  Level level = Level::kFirst;
  std::size_t ahead = 0;       // Rows to prefetch.
  AlignedVector<float> query;  // Filled by the caller before Vectors::aim().

  AlignedVector<std::int8_t> codes;
  float code_weight = 0;
  float offset_weight = 0;
  float mean_weight = 0;
  std::vector<float> centre_terms;
  std::vector<std::int32_t> dots;
  AlignedVector<float> decoded;
};

// The stored vectors, by slot, in one encoding. Float arguments have the padded width.
//
// Const calls may run in parallel with each other, and with store() on other slots.
class Vectors {
 public:
  Vectors(const Vectors&) = delete;
  Vectors& operator=(const Vectors&) = delete;
  virtual ~Vectors() = default;

  [[nodiscard]] std::size_t width() const { return width_; }

  // May move the rows: nothing else may run.
  virtual void reserve(std::size_t slots) {
    for (RowArray* array : arrays()) array->reserve(slots);
  }

  virtual void store(Slot slot, const float* x) = 0;

  // The vector at the encoding's full precision.
  virtual void decode(Slot slot, float* out) const = 0;

  // Prefetches what decode() and distance() read.
  virtual void prefetch_whole(Slot slot) const = 0;

  // Prepares probe.query. The metric is the index's own, or kL2 for building the graph.
  virtual void aim(Probe& probe, Metric metric) const = 0;

  // Sets an aimed probe's level, and the prefetch depth that suits it. aim() sets kFirst.
  virtual void set_level(Probe& /*probe*/, Level /*level*/) const {}

  // Quick distances at the probe's level, for the first `count` slots of a queue. Its slots from
  // `fetched` on are prefetched meanwhile.
  virtual void estimate_front(Probe& probe, std::span<const Slot> queue, std::size_t count,
                              std::size_t fetched, float* out) const = 0;

  // The same for all of `slots`.
  void estimate(Probe& probe, std::span<const Slot> slots, float* out) const {
    const std::size_t lead = std::min(probe.ahead, slots.size());
    estimate_front(probe, slots.first(lead), 0, 0, out);
    estimate_front(probe, slots, slots.size(), lead, out);
  }

  // The distance to what decode() gives.
  virtual float distance(Probe& probe, Slot slot) const = 0;

  // The per-slot arrays that a snapshot holds, in its order.
  virtual std::vector<RowArray*> arrays() = 0;

  // Derives the rest, once arrays() hold `count` sound rows from a snapshot.
  virtual void restore(std::size_t /*count*/, std::size_t /*threads*/) {}

  // Per slot; 0 if there are no sketches, and so no Level::kSketch.
  [[nodiscard]] virtual std::size_t sketch_bytes() const { return 0; }

  // Null for float32.
  [[nodiscard]] virtual const Means* means() const { return nullptr; }

  // How far decode() may be from what was stored, in any one dimension.
  [[nodiscard]] virtual float error_bound(Slot /*slot*/) const { return 0; }

  // False if a row read from a file is unsafe to use.
  [[nodiscard]] virtual bool is_sound(Slot /*slot*/) const { return true; }

 protected:
  explicit Vectors(std::size_t dim) : width_(padded_width(dim)) {}

  // Keeps about as many cache lines in flight as a core can track.
  static std::size_t default_ahead(std::size_t stride) {
    return std::min<std::size_t>(16, 3 + 1024 / stride);
  }

 private:
  std::size_t width_;
};

std::unique_ptr<Vectors> make_float_vectors(std::size_t dim);

// Under kCosine the vectors stored must be of unit length, or zero.
std::unique_ptr<Vectors> make_lvq_vectors(std::size_t dim, Metric metric, Encoding encoding,
                                          Means means);

}  // namespace lvq
