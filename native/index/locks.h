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
  FairLock writer;         // Held for one slice of changes to vectors or edges. Searches go on.
  FairLock view;  // Shared by each query. Exclusive, briefly, to publish ids or to move memory.
};

}  // namespace lvq
