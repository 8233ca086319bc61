// lvqstore._native: its errors, its functions, and the index.
#include <algorithm>
#include <array>
#include <system_error>
#include <utility>

#include "port/sqlite_calls.h"
#include "port/system.h"
#include "python/bindings.h"
#include "simd/dispatch.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

void raise_as(const char* name, const std::exception& error) {
  unless_python_has_ended([&] {
    PyObject* errors = PyImport_ImportModule("lvqstore._errors");
    PyObject* kind = errors == nullptr ? nullptr : PyObject_GetAttrString(errors, name);
    if (kind != nullptr) PyErr_SetString(kind, error.what());
    Py_XDECREF(kind);
    Py_XDECREF(errors);
  });
}

void translate(std::exception_ptr thrown) {
  try {
    std::rethrow_exception(std::move(thrown));
  } catch (const ArgumentError& error) {
    raise_as("InvalidArgumentError", error);
  } catch (const LateDamageError& error) {
    raise_as("SnapshotDamageError", error);
  } catch (const DamageError& error) {
    raise_as("CorruptionError", error);
  } catch (const VersionError& error) {
    raise_as("FormatVersionError", error);
  } catch (const std::system_error& error) {
    errno = error.code().value();
    PyErr_SetFromErrno(PyExc_OSError);
  }
}

py::tuple search(const Index& index, const Array<float>& queries, std::size_t k, std::size_t window,
                 std::size_t capacity, std::size_t prefetch, std::size_t threads,
                 const MaskArray& mask, const std::optional<Array<Id>>& skips) {
  const Matrix matrix = matrix_of(queries);
  Array<Id> ids({matrix.rows, k});
  Array<float> scores({matrix.rows, k});
  unlocked([&] {
    index.search(matrix, {k, window, capacity, prefetch, mask_of(mask)},
                 skips ? span_of(*skips) : std::span<const Id>(), threads, ids.mutable_data(),
                 scores.mutable_data());
  });
  return py::make_tuple(ids, scores);
}

// As search(), but gives each query's ids and scores as two lists, without padding.
py::list nearest(const Index& index, const Array<float>& queries, std::size_t k, std::size_t window,
                 std::size_t capacity, std::size_t prefetch, std::size_t threads,
                 const MaskArray& mask) {
  const Matrix matrix = matrix_of(queries);
  std::vector<Id> ids(matrix.rows * k);
  std::vector<float> scores(ids.size());
  unlocked([&] {
    index.search(matrix, {k, window, capacity, prefetch, mask_of(mask)}, {}, threads, ids.data(),
                 scores.data());
  });
  py::list answers(matrix.rows);
  for (std::size_t row = 0; row < matrix.rows; ++row) {
    const std::span<const Id> found = std::span(ids).subspan(row * k, k);
    const auto count = static_cast<std::size_t>(std::ranges::find(found, -1) - found.begin());
    py::list keys(count), values(count);
    for (std::size_t i = 0; i < count; ++i) {
      PyList_SET_ITEM(keys.ptr(), i, py::int_(found[i]).release().ptr());
      PyList_SET_ITEM(values.ptr(), i, py::float_(scores[row * k + i]).release().ptr());
    }
    answers[row] = py::make_tuple(keys, values);
  }
  return answers;
}

// Reads a list of equally long lists of floats, many times faster than numpy. None for any other.
py::object float_rows(const py::list& rows) {
  if (rows.empty() || PyList_CheckExact(rows[0].ptr()) == 0) return py::none();
  const std::size_t count = rows.size();
  const Py_ssize_t dim = PyList_GET_SIZE(rows[0].ptr());
  Array<float> array({count, static_cast<std::size_t>(dim)});
  if (rows.size() != count) return py::none();  // Allocation can run finalizers.
  float* out = array.mutable_data();
  for (const py::handle row : rows) {
    if (PyList_CheckExact(row.ptr()) == 0 || PyList_GET_SIZE(row.ptr()) != dim) return py::none();
    for (Py_ssize_t j = 0; j < dim; ++j) {
      PyObject* value = PyList_GET_ITEM(row.ptr(), j);
      if (PyFloat_CheckExact(value) == 0) return py::none();
      *out++ = static_cast<float>(PyFloat_AS_DOUBLE(value));
    }
  }
  return array;
}

// What every call on a store checks, as one value that is cheap to make and to compare.
py::bytes surroundings(const py::bytes& database, const py::bytes& snapshot) {
  std::array<std::int64_t, 6> facts{port::process_id()};
  if (const char* path = PyBytes_AS_STRING(database.ptr()); *path != '\0') {
    try {
      const auto identity = port::file_identity(path).value_or(std::pair(0, 0));
      facts[1] = static_cast<std::int64_t>(identity.first);
      facts[2] = static_cast<std::int64_t>(identity.second);
    } catch (const std::system_error&) {
      facts[1] = -1;
    }
    if (const auto version = port::file_version(PyBytes_AS_STRING(snapshot.ptr()))) {
      std::ranges::copy(*version, facts.begin() + 3);
    }
  }
  return {reinterpret_cast<const char*>(facts.data()), sizeof(facts)};
}

void bind_values(py::module_& module) {
  py::class_<Options>(module, "Options")
      .def(py::init([](std::size_t dim, std::uint8_t metric, std::uint8_t first_bits,
                       std::uint8_t second_bits, std::size_t means, std::size_t degree,
                       std::size_t build_window, std::size_t exact_below) {
             return Options{dim,          Metric{metric}, {first_bits, second_bits}, means, degree,
                            build_window, exact_below};
           }),
           "dim"_a, "metric"_a, "first_bits"_a, "second_bits"_a, "means"_a, "degree"_a,
           "build_window"_a, "exact_below"_a)
      .def(
          "check",
          [](const Options& self, const Array<float>& vectors, const std::string& noun) {
            validate(matrix_of(vectors), self, noun.c_str());
          },
          "vectors"_a, "noun"_a = "vector")
      .def_readonly("dim", &Options::dim)
      .def_readonly("exact_below", &Options::exact_below)
      .def_readonly("means", &Options::means)
      .def_property_readonly("metric", [](const Options& o) { return static_cast<int>(o.metric); })
      .def_property_readonly("bits", [](const Options& o) {
        return std::pair(o.encoding.first_bits, o.encoding.second_bits);
      });
  py::class_<Stats>(module, "Stats")
      .def_readonly("live", &Stats::live)
      .def_readonly("deleted", &Stats::deleted)
      .def_readonly("unlinked", &Stats::unlinked)
      .def_readonly("slots", &Stats::slots)
      .def_readonly("twins", &Stats::twins)
      .def_readonly("means", &Stats::means)
      .def_readonly("components", &Stats::components)
      .def_readonly("bytes", &Stats::bytes)
      .def_readonly("has_graph", &Stats::has_graph)
      .def_readonly("has_plain_edges", &Stats::has_plain_edges)
      .def_readonly("edits", &Stats::edits)
      .def_readonly("walks", &Stats::walks)
      .def_readonly("scans", &Stats::scans)
      .def_readonly("scored", &Stats::scored);
}

template <auto method>
auto polled(Index& self, const py::object& poll) {
  const Unlocked guard;
  return (self.*method)(guard.poller(poll));
}

template <auto method>
void staged(Index& self, Batch& batch, const Array<float>& vectors, const py::object& poll) {
  const Matrix matrix = matrix_of(vectors);
  const Unlocked guard;
  (self.*method)(batch, matrix, guard.poller(poll));
}

void bind_writes(IndexClass& index) {
  index.def("stage", &staged<&Index::stage>, "batch"_a, "vectors"_a, "poll"_a = py::none())
      .def("stage_linked", &staged<&Index::stage_linked>, "batch"_a, "vectors"_a,
           "poll"_a = py::none())
      .def(
          "link",
          [](Index& self, std::size_t most, const py::object& poll) {
            const Unlocked guard;
            return self.link(most, guard.poller(poll));
          },
          "most"_a, "poll"_a = py::none())
      .def("warm", &polled<&Index::warm>, "poll"_a = py::none())
      .def("is_guide_due",
           [](const Index& self) { return unlocked([&] { return self.is_guide_due(); }); })
      .def("publish",
           [](Index& self, Batch* batch, const Array<Id>& ids, const Array<Id>& removed,
              const Stamp& stamp) {
             return unlocked(
                 [&] { return self.publish(batch, span_of(ids), span_of(removed), stamp); });
           })
      .def("consolidate", &polled<&Index::consolidate>, "poll"_a = py::none())
      .def("update_guide", &polled<&Index::update_guide>, "poll"_a = py::none())
      .def("train", [](Index& self, const Array<float>& sample) {
        unlocked([&] { self.train(matrix_of(sample)); });
      });
}

void bind_reads(IndexClass& index) {
  index.def_property_readonly("options", &Index::options)
      .def_property("threads", &Index::threads, &Index::set_threads)
      .def_property("least_guide_sample", &Index::least_guide_sample,
                    &Index::set_least_guide_sample)
      .def("stamp", [](const Index& self) { return py::tuple(py::cast(self.stamp())); })
      .def("stats", &Index::stats)
      .def("search", &search, "queries"_a, "k"_a, "window"_a, "capacity"_a = 0, "prefetch"_a = 0,
           "threads"_a = 1, "mask"_a = py::none(), "skips"_a = py::none())
      .def("nearest", &nearest)
      .def("error_bound", &Index::error_bound)
      .def("background",
           [](const Index& self, const Array<float>& query) {
             const Background found = unlocked([&] { return self.background(matrix_of(query)); });
             return py::make_tuple(array_of(found.distances), found.perfect, found.unrelated,
                                   found.unevenness);
           })
      .def("scores",
           [](const Index& self, const Array<float>& query, const std::vector<Id>& ids) {
             return unlocked([&] { return self.scores(matrix_of(query), ids); });
           })
      .def(
          "quantization_error",
          [](const Index& self, const Array<float>& sample,
             const std::optional<Array<float>>& training) {
            const Matrix other = training ? matrix_of(*training) : Matrix{};
            return unlocked([&] { return self.quantization_error(matrix_of(sample), other); });
          },
          "sample"_a, "training"_a = py::none())
      .def("reconstruct",
           [](const Index& self, const Array<Id>& ids) {
             Array<float> vectors({span_of(ids).size(), self.options().dim});
             unlocked([&] { self.reconstruct(span_of(ids), vectors.mutable_data()); });
             return vectors;
           })
      .def("slots_of",
           [](const Index& self, const Array<Id>& ids) {
             Array<std::int64_t> slots(ids.size());
             unlocked([&] { self.slots_of(span_of(ids), slots.mutable_data()); });
             return slots;
           })
      .def(
          "ids",
          [](const Index& self, const MaskArray& array) {
            const std::vector<Id> ids = unlocked([&] {
              const std::optional<Mask> mask = mask_of(array);
              return self.ids(mask ? &*mask : nullptr);
            });
            return array_of(ids);
          },
          "mask"_a = py::none())
      .def("agrees",
           [](const Index& self, const Array<Id>& ids, const Array<float>& originals) {
             Array<bool> verdicts(ids.size());
             unlocked(
                 [&] { self.agrees(span_of(ids), matrix_of(originals), verdicts.mutable_data()); });
             return verdicts;
           })
      .def("check", [](const Index& self) { unlocked([&] { self.check(); }); });
}

}  // namespace
}  // namespace lvq

PYBIND11_MODULE(_native, module) {
  namespace py = pybind11;
  py::register_local_exception_translator(lvq::translate);
  module.def(
      "simd_level", [] { return lvq::kernels().name; },
      "Name the kernels in use: `avx512`, `avx-vnni`, `avx2`, `neon-dot`, `neon` or `scalar`.\n\n"
      "Raises:\n"
      "    InvalidArgumentError: `LVQSTORE_SIMD` names a level that this processor lacks.");
  module.def("simd_levels", [] {
    py::list names;
    for (const lvq::Kernels* level : lvq::runnable_kernels()) names.append(level->name);
    return names;
  });
  module.def("float_rows", &lvq::float_rows);
  module.def("mark_thread_as_background", &lvq::mark_thread_as_background);
  module.def("release_free_memory", [] { lvq::unlocked(lvq::port::release_free_memory); });
  module.def("file_identity", &lvq::port::file_identity);
  module.def("file_version", &lvq::port::file_version);
  module.def("surroundings", &lvq::surroundings);
  module.def("open_file_version", &lvq::port::open_file_version);
  module.def("file_generation", &lvq::port::file_generation);
  module.def("sqlite_calls", &lvq::port::sqlite_calls);
  module.def("begin_store_files", &lvq::port::begin_store_files);
  module.def("end_store_files", &lvq::port::end_store_files);
  lvq::bind_values(module);
  lvq::IndexClass index(module, "Index");
  py::class_<lvq::Batch>(module, "Batch").def(py::init<lvq::Index&>(), py::keep_alive<1, 2>());
  index.def(py::init<const lvq::Options&, std::size_t>());
  lvq::bind_writes(index);
  lvq::bind_reads(index);
  lvq::bind_storage(module, index);
  lvq::bind_words(module);
  lvq::bind_objects(module);
  lvq::bind_scope(module);
}
