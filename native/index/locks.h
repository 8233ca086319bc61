#pragma once

#include "support/fair_lock.h"

namespace lvq {

// An index's locks, taken in this order. fork() waits until every index is between slices, and
// the child gets all of them unlocked.
class IndexLocks {
 public:
  IndexLocks();
  IndexLocks(const IndexLocks&) = delete;
  IndexLocks& operator=(const IndexLocks&) = delete;
  ~IndexLocks();

  FairLock consolidation;  // One consolidation at a time.
  FairLock upkeep;  // For a slice of changes to edges, for learning, to save, and to move memory.
  FairLock append;  // For a slice of new rows. Upkeep holds it only for moments.
  FairLock view;    // Shared by each query. Exclusive, briefly, to publish ids or to move memory.
};

}  // namespace lvq
