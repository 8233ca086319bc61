// The snapshot format; docs/format.md gives the bytes.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "index/contents.h"
#include "index/sections.h"

namespace lvq {

struct Snapshot {
  Options options;
  Contents contents;
  Stamp stamp{};
  std::string notes;
};

// The used slots and their ids (-1 unless live) at one stamp.
struct Roster {
  std::vector<Slot> slots;
  std::vector<Id> ids;
  Stamp stamp{};
};

Roster take_roster(const SlotTable& slots, const Stamp& stamp);

// Leaves out free slots, and renumbers the rest. No vector or edge may change meanwhile.
void write_snapshot(Sink& sink, const Options& options, const Contents& contents,
                    const Roster& roster, const std::string& notes);

// Throws VersionError or DamageError. Whatever the bytes, it allocates no more than a small
// multiple of their number, and what it returns is safe to use.
Snapshot read_snapshot(const Source& source, std::size_t threads);

}  // namespace lvq
