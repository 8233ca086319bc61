// lvqstore._native: snapshots, and the forms that records take in the database.
#include <memory>
#include <string>
#include <unordered_map>
#include <utility>

#include "python/bindings.h"
#include "quantize/exact_codec.h"
#include "quantize/int8_codec.h"
#include "text/json_field.h"

namespace lvq {
namespace {

// One snapshot being written, to a descriptor or to memory.
class SnapshotWriter {
 public:
  explicit SnapshotWriter(std::optional<int> descriptor)
      : file_(descriptor ? std::make_unique<FileSink>(*descriptor) : nullptr),
        writer_(file_ ? static_cast<Sink&>(*file_) : memory_) {}

  py::tuple begin(Index& index, const std::string& notes) {
    const Roster roster = unlocked([&] { return index.begin_saving(writer_, notes); });
    return py::make_tuple(array_of(roster.slots), array_of(roster.ids),
                          py::make_tuple(roster.stamp[0], roster.stamp[1]));
  }

  void attach(const std::string& name, std::string_view bytes) {
    unlocked([&] { write_attachment(writer_, name, span_of(bytes)); });
  }

  py::bytes finish() {
    unlocked([&] { end_snapshot(writer_); });
    return bytes_of(memory_.bytes);
  }

 private:
  std::unique_ptr<FileSink> file_;
  MemoryFile memory_;
  SectionWriter writer_;
};

py::tuple load(const Source& source, Loading loading, std::size_t threads) {
  Snapshot snapshot = unlocked([&] { return read_snapshot(source, loading, threads); });
  const py::bytes notes(snapshot.notes);
  py::dict attachments;
  for (const auto& [name, attachment] : snapshot.attachments) {
    attachments[py::bytes(name)] = attachment;
  }
  const std::uint32_t version = snapshot.version;
  return py::make_tuple(OwnedIndex(std::make_unique<Index>(std::move(snapshot), threads).release()),
                        notes, attachments, version);
}

// The GIL is kept: a fork must not find the attachment's lock held.
Array<std::uint8_t> read_attachment(const py::object& self) {
  const auto& attachment = self.cast<const Attachment&>();
  attachment.bytes.read_ahead(0, attachment.size);
  const std::span<const std::uint8_t> bytes = attachment.read(0, attachment.size);
  Array<std::uint8_t> array(static_cast<py::ssize_t>(bytes.size()), bytes.data(), self);
  array.attr("flags").attr("writeable") = false;
  return array;
}

py::list pack_vectors(const Array<float>& vectors, bool as_int8) {
  const Matrix matrix = matrix_of(vectors);
  std::vector<std::uint8_t> packed;
  py::list all;
  for (std::size_t i = 0; i < matrix.rows; ++i) {
    (as_int8 ? pack_int8 : pack_exactly)({matrix.row(i), matrix.dim}, packed);
    all.append(bytes_of(packed));
  }
  return all;
}

std::optional<std::size_t> unpack_vectors(const std::vector<std::string_view>& packed,
                                          Array<float>& out) {
  const Matrix matrix = matrix_of(out);
  if (matrix.rows != packed.size()) throw ArgumentError("one row per vector");
  float* rows = out.mutable_data();
  for (std::size_t i = 0; i < matrix.rows; ++i) {
    if (!unpack_vector(span_of(packed[i]), {rows + i * matrix.dim, matrix.dim})) return i;
  }
  return std::nullopt;
}

py::tuple json_fields(std::string_view texts, const std::vector<std::vector<std::string>>& paths) {
  std::vector<std::ptrdiff_t> places;
  std::string distinct = "[";
  unlocked([&] {
    std::unordered_map<std::string_view, std::ptrdiff_t> place_of;
    const auto place_in = [&](std::string_view json) -> std::ptrdiff_t {
      if (json == "-" || json == "?") return json == "-" ? 0 : -1;
      for (const std::vector<std::string>& path : paths) {
        const std::optional<std::string_view> value = json_field(json, path);
        if (!value) continue;
        const auto [entry, is_new] = place_of.try_emplace(*value, std::ssize(place_of) + 1);
        if (is_new) distinct.append(place_of.size() > 1 ? "," : "").append(*value);
        return entry->second;
      }
      return 0;
    };
    for (std::size_t start = 0, end = 0; start < texts.size(); start = end + 1) {
      end = std::min(texts.size(), texts.find('\x1e', start));
      places.push_back(place_in(texts.substr(start, end - start)));
    }
  });
  return py::make_tuple(array_of(places), py::bytes(distinct + "]"));
}

}  // namespace

void bind_storage(py::module_& module, IndexClass& index) {
  module.def("pack_vectors", &pack_vectors);
  module.def("usual_packed_size", [](std::string_view packed, std::size_t dim) {
    return usual_packed_size(span_of(packed), dim);
  });
  module.def("json_fields", &json_fields);
  module.def("unpack_vectors", &unpack_vectors);
  py::class_<Attachment, std::shared_ptr<Attachment>>(module, "Attachment")
      .def("read", &read_attachment);
  py::class_<SnapshotWriter>(module, "SnapshotWriter")
      .def(py::init<std::optional<int>>())
      .def("begin", &SnapshotWriter::begin)
      .def("attach", &SnapshotWriter::attach)
      .def("finish", &SnapshotWriter::finish);
  index
      .def_static("load",
                  [](int descriptor, std::uint8_t loading, std::size_t threads) {
                    return load(FileSource(descriptor), Loading{loading}, threads);
                  })
      .def_static("from_bytes", [](std::string_view snapshot, std::size_t threads) {
        MemoryFile file;
        file.write(snapshot.data(), snapshot.size());
        return load(file, Loading::kWhole, threads);
      });
}

}  // namespace lvq
