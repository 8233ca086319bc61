// Learns a projection onto a sample's principal components.
#pragma once

#include <cstddef>
#include <optional>
#include <span>

#include "quantize/guide.h"

namespace lvq {

inline constexpr std::size_t kMostGuideLines = 7;  // A sample of 1,024 has rows for no more.

// This many vectors at the end of a sample are held out, to test the projection on.
inline constexpr std::size_t kHeldOut = 128;

// The narrowest projection, of up to `most_lines`, under which near neighbours keep most of their
// distance; or none. The sample is padded vectors. The result does not depend on `threads`.
std::optional<Projection> learn_projection(std::span<const float> sample, std::size_t width,
                                           std::size_t most_lines, std::size_t threads);

}  // namespace lvq
