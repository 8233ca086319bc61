// Samples of an index's vectors, to learn means and projections from.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "index/input.h"

namespace lvq {

// The live and the staged.
std::vector<Slot> held_slots(const SlotTable& slots);

// Up to `size` of the held and the incoming vectors, padded, in random order. It has no extreme
// outlier: one would skew what is learnt, and could be read from that after it had been erased.
std::vector<float> draw_sample(const Options& options, const Vectors& vectors,
                               std::span<const Slot> held, const Matrix& incoming,
                               std::size_t size);

}  // namespace lvq
