// The steps that cut deleted nodes out of the graph (appendix A of the paper).
//
// Run each over all slots, in order and in ranges of any size. Searches, deletions and insertions
// may go on between ranges: nothing links to a doomed node, so no step has to be repeated.
#pragma once

#include <cstddef>
#include <vector>

#include "graph/insert.h"

namespace lvq {

struct SlotRange {
  Slot begin;
  Slot end;
};

// 1. Marks deleted slots doomed. A node with a surviving twin hands its edges to it. No reader may
// run. The graph is null in an index too small to have one.
void doom_deleted(Graph* graph, Lives& lives, SlotRange range);

// 2. Relinks the nodes about to lose most of their edges, while the doomed still show the way.
void relink_stranded(const BuildContext& context, SlotRange range);

// 3. Replaces edges to doomed nodes by the best of those nodes' own edges.
void bypass_doomed(const BuildContext& context, SlotRange range, std::vector<Slot>& dropped);

// 4. Picks new entry points. Once the searches under way have ended,
// the doomed can be removed.
void replace_doomed_entries(const BuildContext& context);

}  // namespace lvq
