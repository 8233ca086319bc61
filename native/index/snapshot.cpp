#include "index/snapshot.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#include "index/graph_sections.h"
#include "quantize/principal.h"

namespace lvq {
namespace {

static_assert(std::endian::native == std::endian::little, "snapshots are little-endian");

constexpr std::array<char, 8> kMagic = {'L', 'V', 'Q', 'I', 'N', 'D', 'E', 'X'};
constexpr std::uint32_t kVersion = 3;

// The first section, the same in every version: so a damaged version is told from a newer one.
struct Preamble {
  std::array<char, 8> magic;
  std::uint32_t version;
};

struct Header {
  Stamp stamp;
  std::uint32_t dim;
  Metric metric;
  Encoding encoding;
  std::uint8_t has_graph;
  std::uint32_t means;
  std::uint32_t degree;
  std::uint32_t build_window;
  std::uint32_t exact_below;
  std::uint32_t count;
  std::uint32_t centres;
  std::uint32_t entries;
  std::uint32_t notes_bytes;
};
static_assert(sizeof(Header) == 56 && std::has_unique_object_representations_v<Header>);

// Follows the graph, from version 2.
struct Extras {
  GuideHistory history;
  std::uint32_t guide_lines;
  std::uint32_t has_weights;
};

// Leads each attachment, from version 2. One without a name ends the file.
struct AttachmentHeader {
  std::uint64_t name_bytes;
  std::uint64_t bytes;
};

constexpr std::size_t kMostAttachments = 1024;

std::uint32_t read_version(const Source& source, SectionReader& reader) {
  Preamble preamble{};
  source.read(0, &preamble.magic, kMagic.size());
  expect(preamble.magic == kMagic, "it is not an lvqstore index");
  reader.section(&preamble, sizeof(preamble));
  if (preamble.version > kVersion) {
    throw VersionError("it has snapshot format " + std::to_string(preamble.version) +
                       ", and this lvqstore reads up to " + std::to_string(kVersion));
  }
  expect(preamble.version != 0, "its version is invalid");
  return preamble.version;
}

Options options_of(const Header& header) {
  const Options options{header.dim,    header.metric,       header.encoding,   header.means,
                        header.degree, header.build_window, header.exact_below};
  try {
    options.validate();
  } catch (const ArgumentError& error) {
    throw DamageError(error.what());
  }
  const bool has_codes = header.has_graph != 0 && !options.encoding.is_float();
  expect(header.count <= kMaxSlots && header.entries <= Graph::kMaxEntries &&
             header.centres <= header.means && (header.centres != 0) == has_codes,
         "its header is invalid");
  return options;
}

Life life_of(Id id) { return id < 0 ? Life::kDeleted : Life::kLive; }

void write_extras(SectionWriter& writer, const Contents& contents, const Roster& roster) {
  const std::span<const Slot> slots = roster.slots;
  Guide* guide = contents.guidance.current.get();
  const Extras extras{roster.history, narrow(guide ? guide->projection().lines() : 0),
                      contents.weights ? 1U : 0U};
  writer.section(&extras, sizeof(extras));
  if (contents.weights) writer.rows(*contents.weights, slots);
  if (guide == nullptr) return;
  Projection& projection = guide->projection();
  writer.section(projection.mean.data(), std::span(projection.mean).size_bytes());
  writer.section(projection.matrix.scales().data(), projection.matrix.scales().size_bytes());
  writer.section(projection.matrix.codes().data(), projection.matrix.codes().size_bytes());
  writer.rows(guide->rows(), slots);
}

void read_extras(SectionReader& reader, const Options& options, Contents& contents) {
  const std::size_t count = contents.slots->end();
  Extras extras{};
  reader.section(&extras, sizeof(extras));
  expect(extras.guide_lines <= kMostGuideLines, "its guide is too wide");
  contents.guidance.history = extras.history;
  if (extras.has_weights != 0) {
    contents.weights = std::make_unique<RowArray>(sizeof(float));
    reader.rows(*contents.weights, count, port::Reading::kOften);
    contents.weights->verify_range(0, count);
  }
  if (extras.guide_lines == 0) return;
  const std::size_t width = padded_width(options.dim);
  reader.require(Projection::components(extras.guide_lines) * width / 2);
  Projection projection(extras.guide_lines, width);
  reader.section(projection.mean.data(), std::span(projection.mean).size_bytes());
  reader.section(projection.matrix.scales().data(), projection.matrix.scales().size_bytes());
  reader.section(projection.matrix.codes().data(), projection.matrix.codes().size_bytes());
  contents.guidance.current = std::make_unique<Guide>(std::move(projection));
  reader.rows(contents.guidance.current->rows(), count, port::Reading::kOften);
}

// Follows the extras, from version 3.
void write_unlinked(SectionWriter& writer, const std::vector<Slot>& unlinked) {
  const std::uint32_t count = narrow(unlinked.size());
  writer.section(&count, sizeof(count));
  writer.array(unlinked);
}

void read_unlinked(SectionReader& reader, Contents& contents) {
  std::uint32_t count = 0;
  reader.section(&count, sizeof(count));
  const std::vector<Slot> unlinked = reader.array<Slot>(count);
  std::vector<bool> is_listed(unlinked.empty() ? 0 : contents.slots->end());
  for (const Slot slot : unlinked) {
    expect(
        slot < is_listed.size() && !is_listed[slot] && contents.graph->role(slot) == Role::kLoose,
        "a wrong slot waits to be linked");
    is_listed[slot] = true;
  }
  contents.unlinked->push(unlinked);
}

// Whether a live slot is neither in the graph nor waiting for it.
bool has_zeros(const Contents& contents) {
  const Graph& graph = *contents.graph;
  const SlotTable& slots = *contents.slots;
  if (graph.node_count() + graph.twin_count() == slots.end()) return false;
  const auto is_live = [&](Slot slot) { return slots.is_live(slot); };
  std::ptrdiff_t loose = 0;
  for (Slot slot = 0; slot < slots.end(); ++slot) {
    loose += is_live(slot) && graph.role(slot) == Role::kLoose ? 1 : 0;
  }
  return loose > std::ranges::count_if(contents.unlinked->slots(), is_live);
}

std::unique_ptr<Vectors> read_vectors(SectionReader& reader, const Header& header) {
  std::unique_ptr<Vectors> vectors = make_float_vectors(header.dim);
  if (header.centres != 0) {
    const std::size_t width = padded_width(header.dim);
    Means means(width, reader.array<float>((header.centres + 1) * width));
    vectors = make_lvq_vectors(header.dim, header.metric, header.encoding, std::move(means));
  }
  const std::vector<RowArray*> arrays = vectors->arrays();
  for (RowArray* array : arrays) {  // A walk or a scan reads the first alone.
    reader.rows(*array, header.count,
                array == arrays[0] ? port::Reading::kOften : port::Reading::kSeldom);
  }
  for (Slot slot = 0; header.centres > 1 && slot < header.count; ++slot) {
    expect(vectors->is_sound(slot), "a code has no centre");
  }
  return vectors;
}

void write_slots(SectionWriter& writer, const std::vector<Id>& ids) {
  writer.rows(ids.size(), sizeof(Id), [&](std::size_t begin, std::size_t end, std::uint8_t* out) {
    std::memcpy(out, &ids[begin], (end - begin) * sizeof(Id));
  });
  std::vector<Life> lives(ids.size());
  std::ranges::transform(ids, lives.begin(), life_of);
  writer.array(lives);
}

std::unique_ptr<SlotTable> read_slots(SectionReader& reader, std::size_t count,
                                      std::uint32_t version) {
  auto slots = std::make_unique<SlotTable>();
  reader.rows(slots->ids(), count, port::Reading::kOften);
  slots->lives.reserve(count);
  if (version >= 2) {
    reader.section(slots->lives.data(), count * sizeof(Life));
  } else {
    for (Slot slot = 0; slot < count; ++slot) slots->lives.set(slot, life_of(slots->id(slot)));
  }
  slots->restore(count);
  if (!reader.is_lazy()) slots->hash_ids();
  return slots;
}

Attachments read_attachments(SectionReader& reader) {
  Attachments attachments;
  for (std::size_t count = 0; count <= kMostAttachments; ++count) {
    AttachmentHeader header{};
    reader.section(&header, sizeof(header));
    if (header.name_bytes == 0) return attachments;
    const std::vector<char> name = reader.array<char>(header.name_bytes);
    auto attachment = std::make_shared<Attachment>();
    reader.rows(attachment->bytes, header.bytes, port::Reading::kOften);
    attachment->size = header.bytes;
    attachments[{name.begin(), name.end()}] = std::move(attachment);
  }
  throw DamageError("it has too many attachments");
}

}  // namespace

Roster take_roster(const Contents& contents, const Stamp& stamp) {
  const SlotTable& slots = *contents.slots;
  const Guidance& guidance = contents.guidance;
  // A guide that is half filled is not saved, so it has to be learnt again.
  Roster roster{{}, {}, {}, guidance.is_changing ? GuideHistory{} : guidance.history, stamp};
  roster.slots.reserve(slots.used_count());
  roster.ids.reserve(slots.used_count());
  const std::size_t end = slots.end();
  for (Slot slot = 0; slot < end; ++slot) {
    if (slots.lives.get(slot) == Life::kFree) continue;
    roster.slots.push_back(slot);
    roster.ids.push_back(slots.is_live(slot) ? slots.id(slot) : -1);
  }
  for (const Slot slot : contents.unlinked->slots()) {
    if (!slots.is_live(slot)) continue;
    const auto place = std::ranges::lower_bound(roster.slots, slot);
    roster.unlinked.push_back(static_cast<Slot>(place - roster.slots.begin()));
  }
  return roster;
}

void write_snapshot(SectionWriter& writer, const Options& options, const Contents& contents,
                    const Roster& roster, const std::string& notes) {
  const Means* means = contents.vectors->means();
  Graph::Entries space;
  const Preamble preamble{kMagic, kVersion};
  const Header header{.stamp = roster.stamp,
                      .dim = narrow(options.dim),
                      .metric = options.metric,
                      .encoding = options.encoding,
                      .has_graph = static_cast<std::uint8_t>(contents.graph != nullptr),
                      .means = narrow(options.means),
                      .degree = narrow(options.degree),
                      .build_window = narrow(options.build_window),
                      .exact_below = narrow(options.exact_below),
                      .count = narrow(roster.slots.size()),
                      .centres = narrow(means ? means->count() : 0),
                      .entries = narrow(contents.graph ? contents.graph->entries(space).size() : 0),
                      .notes_bytes = narrow(notes.size())};
  writer.section(&preamble, sizeof(preamble));
  writer.section(&header, sizeof(header));
  writer.section(notes.data(), notes.size());
  write_slots(writer, roster.ids);
  if (means != nullptr) writer.section(means->rows().data(), means->rows().size_bytes());
  for (const RowArray* array : contents.vectors->arrays()) writer.rows(*array, roster.slots);
  if (!contents.graph) return;
  GraphSections::write(writer, *contents.graph, roster.slots);
  write_extras(writer, contents, roster);
  write_unlinked(writer, roster.unlinked);
}

void write_attachment(SectionWriter& writer, const std::string& name,
                      std::span<const std::uint8_t> bytes) {
  const AttachmentHeader header{name.size(), bytes.size()};
  writer.section(&header, sizeof(header));
  writer.section(name.data(), name.size());
  writer.bytes(bytes);
}

void end_snapshot(SectionWriter& writer) { write_attachment(writer, "", {}); }

Snapshot read_snapshot(const Source& source, Loading loading, std::size_t threads) {
  SectionReader reader(source, loading, threads);
  const std::uint32_t version = read_version(source, reader);
  if (version == 1) reader.take_rows_as_sections();
  Header header{};
  reader.section(&header, sizeof(header));
  Snapshot snapshot{options_of(header), {}, header.stamp, version, {}, {}};
  const std::vector<char> notes = reader.array<char>(header.notes_bytes);
  snapshot.notes.assign(notes.begin(), notes.end());
  snapshot.contents.slots = read_slots(reader, header.count, version);
  snapshot.contents.vectors = read_vectors(reader, header);
  if (header.has_graph != 0) {
    snapshot.contents.graph =
        GraphSections::read(reader, {header.count, header.degree, header.entries, version});
    if (version >= 2) read_extras(reader, snapshot.options, snapshot.contents);
    if (version >= 3) read_unlinked(reader, snapshot.contents);
    snapshot.contents.has_zeros = has_zeros(snapshot.contents);
  }
  if (version >= 2) snapshot.attachments = read_attachments(reader);
  expect(reader.at_end(), "it has bytes past its end");
  return snapshot;
}

}  // namespace lvq
