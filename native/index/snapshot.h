// The snapshot format; docs/format.md gives the bytes.
#pragma once

#include <cstddef>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "index/contents.h"
#include "index/sections.h"
#include "support/attachment.h"

namespace lvq {

using Attachments = std::map<std::string, std::shared_ptr<Attachment>>;

struct Snapshot {
  Options options;
  Contents contents;
  Stamp stamp{};
  std::uint32_t version = 0;
  std::string notes;
  Attachments attachments;
};

// What appends and deletions change, as it was at one stamp.
struct Roster {
  std::vector<Slot> slots;     // Those in use.
  std::vector<Id> ids;         // Theirs; -1 unless live.
  std::vector<Slot> unlinked;  // As places in `slots`.
  GuideHistory history;
  Stamp stamp{};
};

Roster take_roster(const Contents& contents, const Stamp& stamp);

// A snapshot is written by these three, in order. The first leaves out free slots, and renumbers
// the rest: no listed row or edge may change meanwhile. The second may be called for up to 1,024
// names.
void write_snapshot(SectionWriter& writer, const Options& options, const Contents& contents,
                    const Roster& roster, const std::string& notes);
void write_attachment(SectionWriter& writer, const std::string& name,
                      std::span<const std::uint8_t> bytes);
void end_snapshot(SectionWriter& writer);

// Throws VersionError or DamageError. Whatever the bytes, it allocates no more than a small
// multiple of their number, and what it returns is safe to use. Unless loaded whole, any use of
// that may throw LateDamageError.
Snapshot read_snapshot(const Source& source, Loading loading, std::size_t threads);

}  // namespace lvq
