#include "index/snapshot.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <type_traits>
#include <utility>

#include "quantize/principal.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

static_assert(std::endian::native == std::endian::little, "snapshots are little-endian");

constexpr std::array<char, 8> kMagic = {'L', 'V', 'Q', 'I', 'N', 'D', 'E', 'X'};
constexpr std::uint32_t kVersion = 2;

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

std::uint32_t narrow(std::size_t value) { return static_cast<std::uint32_t>(value); }

void expect(bool holds, const char* fault) {
  if (!holds) throw DamageError(fault);
}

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

void read_rows(SectionReader& reader, RowArray& array, std::size_t count) {
  reader.require(count * array.stride());
  array.reserve(count);
  reader.section(array.row(0), count * array.stride());
}

void write_rows(SectionWriter& writer, const RowArray& array, std::span<const Slot> slots) {
  for (const Slot slot : slots) writer.append(array.row(slot), array.stride());
  writer.end_section();
}

void write_extras(SectionWriter& writer, const Contents& contents, std::span<const Slot> slots) {
  const Guidance& guidance = contents.guidance;
  Guide* guide = guidance.current.get();
  const Extras extras{guidance.is_changing ? GuideHistory{} : guidance.history,
                      narrow(guide ? guide->projection().lines() : 0), contents.weights ? 1U : 0U};
  writer.section(&extras, sizeof(extras));
  if (contents.weights) write_rows(writer, *contents.weights, slots);
  if (guide == nullptr) return;
  Projection& projection = guide->projection();
  writer.section(projection.mean.data(), std::span(projection.mean).size_bytes());
  writer.section(projection.matrix.scales().data(), projection.matrix.scales().size_bytes());
  writer.section(projection.matrix.codes().data(), projection.matrix.codes().size_bytes());
  write_rows(writer, guide->rows(), slots);
}

void read_extras(SectionReader& reader, const Options& options, Contents& contents) {
  const std::size_t count = contents.slots->end();
  Extras extras{};
  reader.section(&extras, sizeof(extras));
  expect(extras.guide_lines <= kMostGuideLines, "its guide is too wide");
  contents.guidance.history = extras.history;
  if (extras.has_weights != 0) {
    contents.weights = std::make_unique<RowArray>(sizeof(float));
    read_rows(reader, *contents.weights, count);
  }
  if (extras.guide_lines == 0) return;
  const std::size_t width = padded_width(options.dim);
  reader.require(Projection::components(extras.guide_lines) * width / 2);
  Projection projection(extras.guide_lines, width);
  reader.section(projection.mean.data(), std::span(projection.mean).size_bytes());
  reader.section(projection.matrix.scales().data(), projection.matrix.scales().size_bytes());
  reader.section(projection.matrix.codes().data(), projection.matrix.codes().size_bytes());
  contents.guidance.current = std::make_unique<Guide>(std::move(projection));
  read_rows(reader, contents.guidance.current->rows(), count);
}

std::unique_ptr<Vectors> read_vectors(SectionReader& reader, const Header& header) {
  std::unique_ptr<Vectors> vectors = make_float_vectors(header.dim);
  if (header.centres != 0) {
    const std::size_t width = padded_width(header.dim);
    Means means(width, reader.array<float>((header.centres + 1) * width));
    vectors = make_lvq_vectors(header.dim, header.metric, header.encoding, std::move(means));
  }
  for (RowArray* array : vectors->arrays()) read_rows(reader, *array, header.count);
  for (Slot slot = 0; slot < header.count; ++slot) {
    expect(vectors->is_sound(slot), "a code has no centre");
  }
  return vectors;
}

}  // namespace

class GraphSections {
 public:
  static void write(SectionWriter& writer, const Graph& graph, std::span<const Slot> slots) {
    std::vector<Slot> renumbered(slots.empty() ? 0 : slots.back() + 1, kNoSlot);
    for (Slot i = 0; i < slots.size(); ++i) renumbered[slots[i]] = i;
    const auto column = [&](auto value_of) {
      std::vector<decltype(value_of(0))> values(slots.size());
      std::transform(slots.begin(), slots.end(), values.begin(), value_of);
      writer.section(values.data(), values.size() * sizeof(values[0]));
    };
    column([&](Slot slot) {
      return graph.role(slot) == Role::kForward ? Role::kNode : graph.role(slot);
    });
    column([&](Slot slot) { return narrow(graph.in_degree(slot)); });
    column([&](Slot slot) {
      return graph.next_twin(slot) == kNoSlot ? 0 : renumbered[graph.next_twin(slot)] + 1;
    });
    const auto new_number = [&](Slot slot) {
      expect(slot < renumbered.size() && renumbered[slot] != kNoSlot, "an edge leads nowhere");
      return renumbered[slot];
    };
    std::vector<Slot> row(graph.max_degree() + 1);
    for (const Slot slot : slots) {
      std::fill(row.begin(), row.end(), 0);
      graph.for_each_neighbor(slot, [&](Slot neighbor) { row[++row[0]] = new_number(neighbor); });
      writer.append(row.data(), row.size() * sizeof(Slot));
    }
    writer.end_section();
    Graph::Entries space;
    const std::span<Slot> entries = graph.entries(space);
    std::transform(entries.begin(), entries.end(), entries.begin(), new_number);
    writer.section(entries.data(), entries.size_bytes());
  }

  static std::unique_ptr<Graph> read(SectionReader& reader, const Header& header,
                                     std::size_t threads) {
    const std::size_t count = header.count;
    auto graph = std::make_unique<Graph>(header.degree);
    reader.require(count * graph->rows_.stride());
    graph->reserve(count);
    reader.section(graph->roles_.data(), count * sizeof(Role));
    reader.section(graph->in_degrees_.data(), count * sizeof(std::uint32_t));
    reader.section(graph->twins_.data(), count * sizeof(Slot));
    reader.section(graph->rows_.row(0), count * graph->rows_.stride());
    const std::vector<Slot> entries = reader.array<Slot>(header.entries);
    check_chains(*graph, count);
    check_edges(*graph, count, threads);
    for (const Slot entry : entries) {
      expect(entry < count && graph->role(entry) == Role::kNode, "an entry point is no node");
    }
    graph->set_entries(entries);
    return graph;
  }

 private:
  // Also counts the nodes and twins.
  static void check_chains(Graph& graph, std::size_t count) {
    const Role* roles = graph.roles_.data();
    const Slot* next = graph.twins_.data();
    graph.node_count_ = std::count(roles, roles + count, Role::kNode);
    graph.twin_count_ = std::count(roles, roles + count, Role::kTwin);
    std::vector<bool> chained(count);
    std::size_t chained_count = 0;
    for (Slot slot = 0; slot < count; ++slot) {
      expect(roles[slot] <= Role::kTwin, "a role is invalid");
      expect(roles[slot] != Role::kLoose || next[slot] == 0, "a loose vector has a twin");
      if (roles[slot] != Role::kNode) continue;
      for (Slot twin = next[slot] - 1; twin != kNoSlot; twin = next[twin] - 1) {
        expect(twin < count && roles[twin] == Role::kTwin && !chained[twin], "a chain is broken");
        chained[twin] = true;
        chained_count++;
      }
    }
    expect(chained_count == graph.twin_count_, "a twin has no node");
  }

  static void check_edges(const Graph& graph, std::size_t count, std::size_t threads) {
    constexpr std::size_t kRowsPerTask = 16384;
    const bool all_nodes = graph.node_count() == count;
    const Role* roles = graph.roles_.data();
    parallel_for((count + kRowsPerTask - 1) / kRowsPerTask, threads, [&](std::size_t task) {
      const std::size_t end = std::min(count, (task + 1) * kRowsPerTask);
      for (std::size_t slot = task * kRowsPerTask; slot < end; ++slot) {
        const Slot* row = graph.rows_.row<Slot>(slot);
        expect(row[0] <= (roles[slot] == Role::kNode ? graph.degree_ : 0), "a degree is invalid");
        const std::span<const Slot> edges(row + 1, row[0]);
        std::uint32_t strays = 0;
        for (const Slot target : edges) strays += target >= narrow(count) ? 1 : 0;
        expect(strays == 0, "an edge leads nowhere");
        if (all_nodes) continue;
        for (const Slot target : edges) expect(roles[target] == Role::kNode, "an edge to no node");
      }
    });
  }
};

Roster take_roster(const SlotTable& slots, const Stamp& stamp) {
  Roster roster{{}, {}, stamp};
  roster.slots.reserve(slots.used_count());
  roster.ids.reserve(slots.used_count());
  const std::size_t end = slots.end();
  for (Slot slot = 0; slot < end; ++slot) {
    if (slots.lives.get(slot) == Life::kFree) continue;
    roster.slots.push_back(slot);
    roster.ids.push_back(slots.is_live(slot) ? slots.id(slot) : -1);
  }
  return roster;
}

void write_snapshot(Sink& sink, const Options& options, const Contents& contents,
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
  SectionWriter writer(sink);
  writer.section(&preamble, sizeof(preamble));
  writer.section(&header, sizeof(header));
  writer.section(notes.data(), notes.size());
  writer.section(roster.ids.data(), roster.ids.size() * sizeof(Id));
  if (means != nullptr) writer.section(means->rows().data(), means->rows().size_bytes());
  for (const RowArray* array : contents.vectors->arrays()) write_rows(writer, *array, roster.slots);
  if (!contents.graph) return;
  GraphSections::write(writer, *contents.graph, roster.slots);
  write_extras(writer, contents, roster.slots);
}

Snapshot read_snapshot(const Source& source, std::size_t threads) {
  SectionReader reader(source, threads);
  const std::uint32_t version = read_version(source, reader);
  Header header{};
  reader.section(&header, sizeof(header));
  Snapshot snapshot{options_of(header), {}, header.stamp, {}};
  const std::vector<char> notes = reader.array<char>(header.notes_bytes);
  snapshot.notes.assign(notes.begin(), notes.end());
  snapshot.contents.slots = std::make_unique<SlotTable>();
  snapshot.contents.slots->restore(reader.array<Id>(header.count));
  snapshot.contents.vectors = read_vectors(reader, header);
  if (header.has_graph != 0) {
    snapshot.contents.graph = GraphSections::read(reader, header, threads);
    if (version >= 2) read_extras(reader, snapshot.options, snapshot.contents);
  }
  expect(reader.at_end(), "it has bytes past its end");
  return snapshot;
}

}  // namespace lvq
