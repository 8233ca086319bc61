// An index of words as a snapshot's attachment; docs/format.md gives the bytes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "support/attachment.h"
#include "words/postings.h"

namespace lvq {

// Each has an entry for every document.
struct Documents {
  std::vector<Id> keys;
  std::vector<Slot> slots;  // kNoSlot once it is deleted.
  std::vector<std::uint32_t> lengths;
};

// Reads in place, and verifies only what it reads. Every call may throw LateDamageError.
class SavedWords {
 public:
  SavedWords() = default;  // Has no words.
  explicit SavedWords(std::shared_ptr<const Attachment> attachment);

  [[nodiscard]] Documents documents() const;
  [[nodiscard]] PostingList find(std::string_view term) const;

  // In the terms' order.
  void for_each(const std::function<void(std::string_view, const PostingList&)>& visit) const;

 private:
  class Group;

  [[nodiscard]] std::string_view read(std::uint64_t offset, std::uint64_t count) const;
  [[nodiscard]] Group group(std::size_t number) const;

  std::shared_ptr<const Attachment> attachment_;
  std::uint64_t documents_ = 0;
  std::uint64_t groups_ = 0;
  std::uint64_t directory_ = 0;
};

class WordsWriter {
 public:
  explicit WordsWriter(const Documents& documents) : documents_(documents) {}

  // Terms must ascend. The list is `blocks`, copied as they are, and then `postings`. A term with
  // neither is left out.
  void add(std::string_view term, const PostingList& blocks, std::span<const Posting> postings);
  std::string finish();

 private:
  const Documents& documents_;
  std::string out_;
  std::string dictionary_;
  std::vector<std::uint64_t> group_starts_;
  std::string previous_;
  std::size_t terms_ = 0;
};

}  // namespace lvq
