// Four-bit codes of each vector's principal components, for walks to read in place of the vector.
//
// Embeddings vary in far fewer directions than they have dimensions, and a walk waits on memory.
// A guide's row is whole cache lines, the last of which ends in the row's three numbers.
#pragma once

#include <cstddef>
#include <span>

#include "quantize/code_matrix.h"
#include "quantize/points.h"
#include "support/row_array.h"

namespace lvq {

// Maps x to matrix * (x - mean). The rows of the matrix are orthonormal but for their rounding.
struct Projection {
  Projection(std::size_t lines, std::size_t width);

  // How many components fit in a row of so many cache lines.
  static constexpr std::size_t components(std::size_t lines) { return 128 * lines - 24; }
  [[nodiscard]] std::size_t lines() const { return (matrix.rows() + 24) / 128; }

  AlignedVector<float> mean;
  CodeMatrix matrix;
};

// Const calls may run in parallel with each other, and with store() on other slots. Float arguments
// are vectors of the padded width, before projection.
class Guide final : public Points {
 public:
  explicit Guide(Projection projection);

  void store(Slot slot, const float* x);

  // The metric is the index's own, or kL2 for building the graph. False if the projection loses
  // most of the query, so that estimates would say little.
  bool aim(Probe& probe, const float* query, Metric metric) const;

  void decode_coarse(Slot slot, float* out) const override;
  void prefetch_coarse(Slot slot) const override;

  // Whether the squared distance between two of its points is near enough to the true one.
  static bool is_faithful(float seen, float truth) { return seen < 3 * truth && truth < 3 * seen; }

  // Whether the aimed query, and some of these stored vectors, lie much further outside the
  // projection than the rest do. They may then be near each other in a way that it cannot see, as
  // after vectors of a new kind have come. A walk would pass those by, and never learn of its
  // error.
  [[nodiscard]] bool is_blind_to_some(const Probe& probe, std::span<const Slot> sample) const;

  // The share of the sample's spread about the mean that the projection loses.
  [[nodiscard]] double lost_share(std::span<const float> sample) const;

  Projection& projection() { return projection_; }
  RowArray& rows() { return rows_; }

 private:
  struct Trailer {
    float scale;
    float distance_bias;
    float mean_dot;
  };

  void score(Probe& probe, std::span<const Slot> queue, std::size_t count, std::size_t fetched,
             float* out) const override;

  // Projects v = x - weight * mean, leaving zeros where a row has its trailer. Returns |v|^2.
  float project(const float* x, float weight, float* out) const;

  // The row must be verified.
  [[nodiscard]] Trailer& trailer(Slot slot) const {
    return *reinterpret_cast<Trailer*>(rows_.unverified(slot) + rows_.stride() - sizeof(Trailer));
  }

  Projection projection_;
  float mean_squared_norm_;
  AlignedVector<float> zeros_;
  RowArray rows_;
};

}  // namespace lvq
