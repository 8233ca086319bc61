// lvqstore._native: the index of words.
#include <memory>
#include <string>
#include <tuple>
#include <utility>

#include "python/bindings.h"
#include "support/thread_pool.h"
#include "words/word_index.h"

namespace lvq {
namespace {

py::tuple counts(const WordIndex& index, const std::vector<std::string>& terms) {
  const WordCounts found = unlocked([&] { return index.counts(terms); });
  return py::make_tuple(found.texts, found.length, found.holders);
}

using Counts = std::tuple<std::size_t, std::uint64_t, std::vector<std::size_t>>;
using Ranking = std::vector<std::pair<Id, double>>;

std::vector<Ranking> search(const WordIndex& index,
                            const std::vector<std::pair<py::dict, std::optional<Counts>>>& asked,
                            std::size_t k, const std::optional<Array<bool>>& mask,
                            const std::optional<Array<Id>>& keys, std::size_t threads) {
  WordQuery shared;
  shared.k = k;
  if (mask) {
    shared.flags.emplace(reinterpret_cast<const std::uint8_t*>(mask->data()),
                         span_of(*mask).size());
  }
  if (keys) shared.keys = span_of(*keys);
  std::vector<WordQuery> queries;
  for (const auto& [weights, given] : asked) {
    WordQuery& query = queries.emplace_back(shared);
    for (const auto& [term, weight] : weights) {
      query.terms.emplace_back(term.cast<std::string>(), weight.cast<double>());
    }
    if (given) query.counts = {std::get<0>(*given), std::get<1>(*given), std::get<2>(*given)};
  }
  std::vector<Ranking> found(queries.size());
  unlocked([&] {
    parallel_for(queries.size(), threads,
                 [&](std::size_t row) { found[row] = index.search(queries[row]); });
  });
  return found;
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
