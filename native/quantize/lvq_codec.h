// Locally-adaptive vector quantisation of one vector (section 2.3 of the paper).
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "quantize/encoding.h"
#include "quantize/means.h"

namespace lvq {

// The first level's grid: level c stands for low + step * c. step is 0 for a constant residual.
struct Grid {
  float low;
  float step;
};

// Encodes `residual` (a vector minus its centre) into code arrays of the padded width, and writes
// what the first level alone gives back to `coarse`.
Grid encode_levels(std::span<const float> residual, Encoding encoding, std::uint8_t* first,
                   std::uint8_t* second, float* coarse);

// The mean squared first-level error of a sample of padded vectors.
double first_level_error(std::span<const float> sample, std::size_t dim, Encoding encoding,
                         const Means& means);

}  // namespace lvq
