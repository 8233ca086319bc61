// The index of words. It names records by the vector index's slots, so one filter mask serves both.
//
// Tantivy is not used: it cannot take that mask, has commits and files of its own, and allows only
// one writing process.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <utility>
#include <vector>

#include "index/locks.h"
#include "words/chunks.h"
#include "words/postings.h"
#include "words/saved_words.h"

namespace lvq {

// Over the texts that are not deleted.
struct WordCounts {
  std::size_t texts = 0;
  std::uint64_t length = 0;
  std::vector<std::size_t> holders;  // How many have each term that was asked about.
};

struct WordQuery {
  std::vector<std::pair<std::string, double>> terms;  // Each with its positive weight.
  std::optional<WordCounts> counts;                   // To score by, if not the index's own.
  std::size_t k = 0;
  // At most one of these restricts it.
  std::optional<std::span<const std::uint8_t>> flags;  // By slot.
  std::optional<std::span<const Id>> keys;
};

// An inverted index: a saved part, which is read in place, and the texts added since. Every call is
// thread-safe. After a LateDamageError or a lack of memory it is safe to use, but not to trust.
class WordIndex {
 public:
  // With null, it starts empty.
  explicit WordIndex(std::shared_ptr<const Attachment> saved);

  // Copies what another index was taught about chunks, so that they need not be analysed again.
  // Does nothing if this one has split a text, or the other has grown too large a vocabulary.
  void learn_from(const WordIndex& other);

  // Adding takes two calls, so that no lock is held while the caller analyses the unknown chunks.
  SplitTexts split(std::span<const std::string_view> texts);
  // `terms` is as for ChunkCache::teach(). Keys ascend. A text replaces any of the same key;
  // one whose slot is negative is passed over. False, with nothing added, if there has been a later
  // split().
  bool add(const SplitTexts& texts, std::string_view terms, std::span<const Id> keys,
           std::span<const std::int64_t> slots);

  // Unknown keys are passed over.
  void remove(std::span<const Id> keys);

  [[nodiscard]] std::vector<Id> keys() const;  // Deleted ones too.
  [[nodiscard]] double deleted_share() const;
  [[nodiscard]] WordCounts counts(std::span<const std::string> terms) const;
  [[nodiscard]] std::vector<std::pair<Id, double>> search(const WordQuery& query) const;

  // `roster` is the key in each of a snapshot's slots. With it, texts are saved under those slots,
  // and the others as deleted: no number changes, so most postings are only copied. Without it, no
  // trace of deleted texts is left. Searches and changes go on meanwhile.
  [[nodiscard]] std::string save(std::optional<std::span<const Id>> roster) const;

 private:
  struct DeletedCount {
    std::size_t seen = 0;  // Of deleted_.
    std::size_t count = 0;
  };
  using Lists = std::array<PostingList, 2>;  // The saved, and the later.

  std::uint32_t number_of(std::string_view term);  // A new term gets its list.
  [[nodiscard]] Lists lists_of(std::string_view term) const;
  void list_by_key(Doc first);
  void mark_deleted(Doc doc);
  [[nodiscard]] std::size_t gallop(std::size_t start, Id key) const;
  [[nodiscard]] bool has_at(std::size_t place, Id key) const;
  [[nodiscard]] std::vector<Slot> slots_in(std::span<const Id> roster) const;   // By document.
  [[nodiscard]] std::vector<Doc> live_docs_of(std::span<const Id> keys) const;  // Ascending.
  [[nodiscard]] std::size_t live_holders(const std::string& term, const Lists& lists) const;

  mutable IndexLocks locks_;
  SavedWords saved_;
  Documents documents_;
  Doc saved_end_;
  std::uint64_t live_length_ = 0;
  std::vector<Doc> deleted_;  // In the order of deletion.
  std::vector<Doc> by_key_;   // Each key's latest document, in the order of the keys.

  ChunkCache chunks_;  // Under the append lock.
  StringTable terms_;
  std::vector<GrowingList> lists_;     // By term.
  std::vector<std::uint32_t> counts_;  // Likewise; all zero between texts.

  mutable std::mutex cache_mutex_;  // Taken only under the view lock.
  mutable std::unordered_map<std::string, DeletedCount> deleted_counts_;
};

// For an index that is saved to memory.
std::shared_ptr<Attachment> attachment_of(std::string_view bytes);

}  // namespace lvq
