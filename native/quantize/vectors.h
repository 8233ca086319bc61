#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "quantize/encoding.h"
#include "quantize/means.h"
#include "quantize/points.h"
#include "support/row_array.h"
#include "support/types.h"

namespace lvq {

// The stored vectors, by slot, in one encoding. Float arguments have the padded width.
//
// Const calls may run in parallel with each other, and with store() on other slots.
class Vectors : public Points {
 public:
  // May move the rows: nothing else may run.
  void reserve(std::size_t slots) {
    for (RowArray* array : arrays()) array->reserve(slots);
  }

  virtual void store(Slot slot, const float* x) = 0;

  // The vector at the encoding's full precision.
  virtual void decode(Slot slot, float* out) const = 0;

  // Prefetches what decode() and distance() read.
  virtual void prefetch_whole(Slot slot) const = 0;

  // Prepares probe.query, which the caller has filled. The metric is the index's own, or kL2 for
  // building the graph.
  virtual void aim(Probe& probe, Metric metric) const = 0;

  // The distance to what decode() gives.
  virtual float distance(Probe& probe, Slot slot) const = 0;

  // The per-slot arrays that a snapshot holds, in its order.
  virtual std::vector<RowArray*> arrays() = 0;

  // Null for float32.
  [[nodiscard]] virtual const Means* means() const { return nullptr; }

  // How far decode() may be from what was stored, in any one dimension.
  [[nodiscard]] virtual float error_bound(Slot /*slot*/) const { return 0; }

  // False if a row read from a file is unsafe to use.
  [[nodiscard]] virtual bool is_sound(Slot /*slot*/) const { return true; }

 protected:
  explicit Vectors(std::size_t dim) : Points(padded_width(dim)) {}
};

std::unique_ptr<Vectors> make_float_vectors(std::size_t dim);

// Under kCosine the vectors stored must be of unit length, or zero.
std::unique_ptr<Vectors> make_lvq_vectors(std::size_t dim, Metric metric, Encoding encoding,
                                          Means means);

}  // namespace lvq
