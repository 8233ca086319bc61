// The step between a walk on the guide and reranking.
#pragma once

#include <cstddef>
#include <vector>

#include "quantize/guide.h"
#include "quantize/vectors.h"

namespace lvq {

// Takes more than k candidates in the order of the guide's estimates. Leaves those that may be
// among the k nearest, and at least `least` of them, in the order of their first-level estimates.
//
// False if the guide cannot tell these vectors apart.
bool refine(const Vectors& vectors, const Guide& guide, Probe& probe, std::size_t k,
            std::size_t least, std::vector<Ranked>& candidates);

}  // namespace lvq
