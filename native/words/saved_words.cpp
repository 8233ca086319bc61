#include "words/saved_words.h"

#include <algorithm>
#include <utility>

namespace lvq {
namespace {

constexpr std::size_t kTermsPerGroup = 16;
constexpr std::size_t kOffsetBytes = sizeof(std::uint64_t);

struct Footer {
  std::uint64_t documents;
  std::uint64_t groups;
  std::uint64_t directory;
};

}  // namespace

// Steps through a few terms, each stored as what it adds to the start of the one before.
class SavedWords::Group {
 public:
  Group(const SavedWords& words, std::string_view bytes)
      : words_(words), reader_(bytes), offset_(reader_.varint()) {}

  // Instead of next(): the first is stored whole, and need not be copied.
  std::string_view first_term() {
    reader_.varint();
    return reader_.take(reader_.varint());
  }

  bool next() {
    if (reader_.at_end()) return false;
    const std::uint64_t shared = reader_.varint();
    expect_sound_words(shared <= term_.size());
    term_.resize(shared);
    term_.append(reader_.take(reader_.varint()));
    offset_ += bytes_;
    size_ = reader_.varint();
    bytes_ = reader_.varint();
    return true;
  }

  [[nodiscard]] std::string_view term() const { return term_; }
  [[nodiscard]] PostingList list() const {
    return PostingList::of(words_.read(offset_, bytes_), size_);
  }

 private:
  const SavedWords& words_;
  ByteReader reader_;
  std::string term_;
  std::uint64_t offset_;
  std::uint64_t bytes_ = 0;
  std::uint64_t size_ = 0;
};

SavedWords::SavedWords(std::shared_ptr<const Attachment> attachment)
    : attachment_(std::move(attachment)) {
  const std::size_t size = attachment_->size;
  const std::string_view ending = read(size - sizeof(Footer), sizeof(Footer));
  const auto footer = raw_at<Footer>(&ending.front());
  expect_sound_words(footer.documents <= std::min(size / 3, kMaxSlots) && footer.groups <= size &&
                     footer.directory <= size);
  documents_ = footer.documents;
  groups_ = footer.groups;
  directory_ = footer.directory;
}

std::string_view SavedWords::read(std::uint64_t offset, std::uint64_t count) const {
  return {reinterpret_cast<const char*>(attachment_->read(offset, count).data()), count};
}

Documents SavedWords::documents() const {
  Documents documents{std::vector<Id>(documents_), std::vector<Slot>(documents_),
                      std::vector<std::uint32_t>(documents_)};
  if (documents_ == 0) return documents;
  const std::uint64_t start = directory_ + (groups_ + 1) * kOffsetBytes;
  ByteReader reader(read(start, attachment_->size - sizeof(Footer) - start));
  std::uint64_t key = 0;
  Slot slot = 0;
  for (std::size_t doc = 0; doc < documents_; ++doc) {
    std::uint64_t gap = reader.varint();
    if (gap == 0) {  // The keys start again.
      key = 0;
      gap = reader.varint();
    }
    expect_sound_words(gap != 0 && gap < (std::uint64_t{1} << 62) - key);
    documents.keys[doc] = static_cast<Id>(key += gap);
    documents.slots[doc] = slot ^= static_cast<Slot>(reader.varint());
    documents.lengths[doc] = static_cast<std::uint32_t>(reader.varint());
    expect_sound_words(slot < kMaxSlots || slot == kNoSlot);
  }
  return documents;
}

SavedWords::Group SavedWords::group(std::size_t number) const {
  const char* offsets = read(directory_ + number * kOffsetBytes, 2 * kOffsetBytes).data();
  const auto start = raw_at<std::uint64_t>(offsets);
  return {*this, read(start, raw_at<std::uint64_t>(offsets + kOffsetBytes) - start)};
}

PostingList SavedWords::find(std::string_view term) const {
  if (groups_ == 0) return {};
  std::size_t low = 0;
  for (std::size_t high = groups_; high - low > 1;) {
    const std::size_t middle = (low + high) / 2;
    (group(middle).first_term() <= term ? low : high) = middle;
  }
  for (Group terms = group(low); terms.next();) {
    if (terms.term() == term) return terms.list();
  }
  return {};
}

void SavedWords::for_each(
    const std::function<void(std::string_view, const PostingList&)>& visit) const {
  if (attachment_) attachment_->bytes.read_ahead(0, attachment_->size);
  for (std::size_t number = 0; number < groups_; ++number) {
    for (Group terms = group(number); terms.next();) visit(terms.term(), terms.list());
  }
}

void WordsWriter::add(std::string_view term, const PostingList& blocks,
                      std::span<const Posting> postings) {
  if (blocks.size == 0 && postings.empty()) return;
  const std::size_t start = out_.size();
  blocks.encode(postings, documents_.lengths, out_);
  if (terms_++ % kTermsPerGroup == 0) {
    group_starts_.push_back(dictionary_.size());
    put_varint(dictionary_, start);
    previous_.clear();
  }
  const std::size_t shared = std::ranges::mismatch(term, previous_).in1 - term.begin();
  put_varint(dictionary_, shared);
  put_varint(dictionary_, term.size() - shared);
  dictionary_.append(term.substr(shared));
  put_varint(dictionary_, blocks.size + postings.size());
  put_varint(dictionary_, out_.size() - start);
  previous_ = term;
}

std::string WordsWriter::finish() {
  const std::uint64_t dictionary = out_.size();
  out_ += dictionary_;
  const Footer footer{documents_.keys.size(), group_starts_.size(), out_.size()};
  for (const std::uint64_t start : group_starts_) put_raw(out_, dictionary + start);
  put_raw(out_, footer.directory);
  Id key = 0;
  Slot slot = 0;
  for (std::size_t doc = 0; doc < footer.documents; ++doc) {
    if (documents_.keys[doc] <= key) {
      put_varint(out_, 0);
      key = 0;
    }
    put_varint(out_, documents_.keys[doc] - std::exchange(key, documents_.keys[doc]));
    put_varint(out_, documents_.slots[doc] ^ std::exchange(slot, documents_.slots[doc]));
    put_varint(out_, documents_.lengths[doc]);
  }
  put_raw(out_, footer);
  return std::move(out_);
}

}  // namespace lvq
