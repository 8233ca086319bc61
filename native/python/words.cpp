// lvqstore._native: the index of words.
#include <memory>
#include <string>
#include <tuple>
#include <utility>

#include "python/bindings.h"
#include "words/word_index.h"

namespace lvq {
namespace {

py::tuple counts(const WordIndex& index, const std::vector<std::string>& terms) {
  const WordCounts found = unlocked([&] { return index.counts(terms); });
  return py::make_tuple(found.texts, found.length, found.holders);
}

using Counts = std::tuple<std::size_t, std::uint64_t, std::vector<std::size_t>>;

std::vector<std::pair<Id, double>> search(const WordIndex& index, const py::dict& weights,
                                          const std::optional<Counts>& given, std::size_t k,
                                          const std::optional<Array<bool>>& mask,
                                          const std::optional<Array<Id>>& keys) {
  WordQuery query;
  query.k = k;
  for (const auto& [term, weight] : weights) {
    query.terms.emplace_back(term.cast<std::string>(), weight.cast<double>());
  }
  if (given) query.counts = {std::get<0>(*given), std::get<1>(*given), std::get<2>(*given)};
  if (mask) {
    query.flags.emplace(reinterpret_cast<const std::uint8_t*>(mask->data()), span_of(*mask).size());
  }
  if (keys) query.keys = span_of(*keys);
  return unlocked([&] { return index.search(query); });
}

// The copy is large, so it too is made without the GIL.
py::bytes save(const WordIndex& index, const Array<Id>& roster) {
  std::string saved = unlocked([&] { return index.save(span_of(roster)); });
  py::bytes bytes(nullptr, saved.size());
  char* target = PyBytes_AsString(bytes.ptr());
  unlocked([&] { std::exchange(saved, {}).copy(target, std::string::npos); });
  return bytes;
}

}  // namespace

void bind_words(py::module_& module) {
  py::class_<SplitTexts>(module, "SplitTexts")
      .def_property_readonly("unknown",
                             [](const SplitTexts& self) { return py::bytes(self.unknown); });
  py::class_<WordIndex>(module, "WordIndex")
      .def(py::init([](const std::optional<std::shared_ptr<Attachment>>& saved) {
        return unlocked([&] { return std::make_unique<WordIndex>(saved.value_or(nullptr)); });
      }))
      .def("learn_from", [](WordIndex& self,
                            const WordIndex& other) { unlocked([&] { self.learn_from(other); }); })
      .def("split",
           [](WordIndex& self, const std::vector<std::string_view>& texts) {
             return unlocked([&] { return self.split(texts); });
           })
      .def("add",
           [](WordIndex& self, const SplitTexts& texts, std::string_view terms,
              const Array<Id>& keys, const Array<std::int64_t>& slots) {
             return unlocked([&] { return self.add(texts, terms, span_of(keys), span_of(slots)); });
           })
      .def("remove", [](WordIndex& self,
                        const Array<Id>& keys) { unlocked([&] { self.remove(span_of(keys)); }); })
      .def("keys",
           [](const WordIndex& self) { return array_of(unlocked([&] { return self.keys(); })); })
      .def("deleted_share", &WordIndex::deleted_share)
      .def("counts", &counts)
      .def("search", &search)
      .def("save", &save)
      .def("compacted", [](const WordIndex& self) {
        return unlocked(
            [&] { return std::make_unique<WordIndex>(attachment_of(self.save(std::nullopt))); });
      });
}

}  // namespace lvq
