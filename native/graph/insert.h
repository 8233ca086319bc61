// FreshVamana insertion (appendix A of the paper), a slice of vectors at a time.
//
// A slice first searches the unchanged graph in parallel, then applies its edges one row to a
// task. So no row needs a lock, and the graph does not depend on the number of threads.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "graph/build_context.h"

namespace lvq {

// Members of a slice are compared with each other directly, so keep it to about this many.
inline constexpr std::size_t kSliceSize = 256;

// Links loose slots whose vectors are stored.
void insert(const BuildContext& context, std::span<const Slot> slots);

// Chooses the edges of existing nodes afresh, by searching for each.
void relink(const BuildContext& context, std::span<const Slot> nodes);

// Of the nodes that lost an edge, gives those nearly cut off new edges from their nearest nodes.
void rescue(const BuildContext& context, std::vector<Slot> dropped);

}  // namespace lvq
