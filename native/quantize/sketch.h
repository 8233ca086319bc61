// Two-bit sketches. A walk over wide vectors waits on memory, and these halve what it reads.
//
// A sketch is derived from the LVQ codes, and is never stored in a snapshot.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "simd/kernels.h"

namespace lvq {

// Code c stands for scale * (c - kSketchMiddle).
inline constexpr float kSketchMiddle = 1.5F;

// Sketches a residual of `dim` values, given as Kernels::round_difference leaves it with zero = 0,
// into residual.size() / 4 bytes. Returns the scale at which <residual, sketch> = |residual|^2.
float encode_sketch(std::span<const std::int8_t> residual, Rounded rounded, std::size_t dim,
                    std::uint8_t* codes);

// The inner product of a vector, rounded likewise, with a sketch of scale 1.
float sketch_dot(std::span<const std::int8_t> vector, Rounded rounded, const std::uint8_t* codes);

}  // namespace lvq
