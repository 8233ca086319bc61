// Neighbourhood pruning (algorithm 2 of the paper).
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "quantize/vectors.h"
#include "simd/kernels.h"

namespace lvq {

// Chooses a node's edges. One thread's working space.
//
// Candidates are decoded, moved so that the node is the origin, and rounded to seven bits. Their
// distances to each other are then integer dot products whatever the encoding, and are as precise
// inside a tight cluster as anywhere.
class Pruner {
 public:
  // Candidates may repeat or include the node. Replaces the set that the calls below work on.
  void load(const Vectors& vectors, Slot node, std::span<const Slot> candidates);

  // The nearest candidate, tagged with its slot. There must be one.
  [[nodiscard]] Ranked nearest() const { return {order_[0].distance(), slots_[order_[0].tag()]}; }
  [[nodiscard]] bool empty() const { return order_.empty(); }

  // Up to `degree` candidates: those that no chosen one is nearer to than the node
  // is, then those that none is kAlpha times nearer to.
  std::vector<Slot> choose(std::size_t degree);

 private:
  static constexpr float kAlpha = 1.2F;  // On squared distances.

  void shade_later(std::size_t rank);

  std::size_t width_ = 0;
  std::vector<Slot> slots_;
  AlignedVector<float> origin_;
  AlignedVector<float> decoded_;
  AlignedVector<std::int8_t> codes_;
  std::vector<Rounded> rounded_;
  std::vector<Ranked> order_;  // Tagged with places in slots_.
  std::vector<float> gaps_;    // By place: the distance to the nearest chosen one that ranks ahead.
  std::vector<std::uint32_t> open_;  // Places that may still be chosen, nearest first.
  std::vector<std::int32_t> dots_;
};

Pruner& this_thread_pruner();

}  // namespace lvq
