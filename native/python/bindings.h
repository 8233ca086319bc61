// What the files of lvqstore._native share. engine/lvqstore/_native.pyi documents the module.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <memory>
#include <optional>
#include <span>
#include <string_view>
#include <variant>
#include <vector>

#include "index/index.h"
#include "python/gil.h"

// Takes an array as an argument. numpy lets go of the GIL while it converts one: see gil.h.
template <typename T>
struct pybind11::detail::pyobject_caster<pybind11::array_t<T, pybind11::array::c_style>> {
  using type = array_t<T, array::c_style>;

  pyobject_caster() : value(reinterpret_steal<type>(handle())) {}

  bool load(handle given, bool may_convert) {
    if (type::check_(given)) {
      value = reinterpret_borrow<type>(given);
    } else if (may_convert) {
      lvq::unless_python_has_ended([&] { value = type::ensure(given); });
    }
    return static_cast<bool>(value);
  }

  static handle cast(const handle& array, return_value_policy /*policy*/, handle /*parent*/) {
    return array.inc_ref();
  }

  PYBIND11_TYPE_CASTER(type, handle_type_name<type>::name);
};

namespace lvq {

namespace py = pybind11;
using namespace py::literals;

template <typename T>
using Array = py::array_t<T, py::array::c_style>;

template <typename T>
std::span<const T> span_of(const Array<T>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

inline Matrix matrix_of(const Array<float>& array) {
  if (array.ndim() != 2) throw ArgumentError("vectors must form a 2-D array");
  return {array.data(), static_cast<std::size_t>(array.shape(0)),
          static_cast<std::size_t>(array.shape(1))};
}

using MaskArray = std::optional<std::variant<Array<bool>, Array<Slot>>>;

inline std::optional<Mask> mask_of(const MaskArray& array) {
  if (!array) return std::nullopt;
  if (const auto* listed = std::get_if<Array<Slot>>(&*array)) return Mask(span_of(*listed));
  const std::span<const bool> flags = span_of(std::get<Array<bool>>(*array));
  return Mask(std::span(reinterpret_cast<const std::uint8_t*>(flags.data()), flags.size()));
}

// Runs work() without the GIL.
template <typename Work>
auto unlocked(Work work) {
  const Unlocked guard;
  return work();
}

// Freeing a large index, and the replaced file that it maps, can take a good part of a second.
struct FreeUnlocked {
  void operator()(Index* index) const {
    unlocked([&] { std::default_delete<Index>()(index); });
  }
};
using OwnedIndex = std::unique_ptr<Index, FreeUnlocked>;
using IndexClass = py::class_<Index, OwnedIndex>;

// numpy would let go of the GIL if it made the copy: see gil.h.
template <typename T>
Array<T> array_of(const std::vector<T>& values) {
  Array<T> array(static_cast<py::ssize_t>(values.size()));
  std::ranges::copy(values, array.mutable_data());
  return array;
}

inline py::bytes bytes_of(const std::vector<std::uint8_t>& bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

inline std::span<const std::uint8_t> span_of(std::string_view bytes) {
  return {reinterpret_cast<const std::uint8_t*>(bytes.data()), bytes.size()};
}

void bind_storage(py::module_& module, IndexClass& index);
void bind_objects(py::module_& module);
void bind_scope(py::module_& module);
void bind_words(py::module_& module);

}  // namespace lvq
