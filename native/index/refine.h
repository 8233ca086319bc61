// The step between a walk on sketches and reranking.
#pragma once

#include <cstddef>
#include <vector>

#include "quantize/vectors.h"

namespace lvq {

// Takes more than k candidates in the order of their sketch estimates. Leaves those that may be
// among the k nearest, and at least `least` of them, in the order of their first-level estimates.
//
// False if even the last may be among them: then the sketches cannot tell these vectors apart.
// The probe must be on the first level.
bool refine(const Vectors& vectors, Probe& probe, std::size_t k, std::size_t least,
            std::vector<Ranked>& candidates);

}  // namespace lvq
