#include "words/word_index.h"

#include <algorithm>
#include <functional>
#include <numeric>
#include <shared_mutex>

#include "words/letters.h"
#include "words/max_score.h"

namespace lvq {
namespace {

constexpr std::size_t kMostCachedTerms = 1 << 16;
constexpr std::size_t kPostingsAtOnce = 1 << 16;
constexpr std::size_t kCopiedPerPosting =
    16;                                // Postings that are copied in the time to encode one.
constexpr std::size_t kTermCost = 16;  // In postings.
constexpr std::size_t kSeekCost = 8;   // In postings passed over.

}  // namespace

std::shared_ptr<Attachment> attachment_of(std::string_view bytes) {
  auto attachment = std::make_shared<Attachment>();
  attachment->bytes.reserve(bytes.size() + 1);
  attachment->size = bytes.copy(attachment->bytes.unverified<char>(0), bytes.size());
  return attachment;
}

WordIndex::WordIndex(std::shared_ptr<const Attachment> saved) {
  const std::lock_guard append(locks_.append);  // A fork must not find the attachment's lock held.
  if (saved) saved_ = SavedWords(std::move(saved));
  documents_ = saved_.documents();
  saved_end_ = static_cast<Doc>(documents_.keys.size());
  for (Doc doc = 0; doc < saved_end_; ++doc) {
    if (documents_.slots[doc] == kNoSlot) {
      deleted_.push_back(doc);
    } else {
      live_length_ += documents_.lengths[doc];
      by_key_.push_back(doc);
    }
  }
  const auto key_of = [&](Doc doc) { return documents_.keys[doc]; };
  if (!std::ranges::is_sorted(by_key_, {}, key_of)) std::ranges::sort(by_key_, {}, key_of);
}

// Gives the first place in by_key_, from `start`, whose key is not less. Cheap when that is near.
std::size_t WordIndex::gallop(std::size_t start, Id key) const {
  const auto key_of = [&](Doc doc) { return documents_.keys[doc]; };
  std::size_t step = 1;
  for (; start + step < by_key_.size() && key_of(by_key_[start + step]) < key; step *= 2) {
    start += step;
  }
  const auto end = by_key_.begin() + std::min(by_key_.size(), start + step);
  return std::ranges::lower_bound(by_key_.begin() + start, end, key, {}, key_of) - by_key_.begin();
}

bool WordIndex::has_at(std::size_t place, Id key) const {
  return place < by_key_.size() && documents_.keys[by_key_[place]] == key;
}

std::vector<Slot> WordIndex::slots_in(std::span<const Id> roster) const {
  std::vector<Slot> slots(documents_.keys.size(), kNoSlot);
  std::size_t place = 0;
  Id previous = 0;
  for (std::size_t slot = 0; slot < roster.size(); ++slot) {
    const Id key = roster[slot];
    if (key < 0) continue;
    place = gallop(std::exchange(previous, key) <= key ? place : 0, key);
    if (has_at(place, key) && documents_.slots[by_key_[place]] != kNoSlot) {
      slots[by_key_[place]] = static_cast<Slot>(slot);
    }
  }
  return slots;
}

void WordIndex::learn_from(const WordIndex& other) {
  ChunkCache chunks;
  StringTable terms;
  {
    const std::lock_guard append(other.locks_.append);
    if (other.terms_.bytes() > kMostCachedBytes) return;
    chunks = other.chunks_;
    terms = other.terms_;
  }
  const std::lock_guard append(locks_.append);
  const std::lock_guard view(locks_.view);
  if (!chunks_.is_unused()) return;
  chunks_ = std::move(chunks);
  terms_ = std::move(terms);
}

SplitTexts WordIndex::split(std::span<const std::string_view> texts) {
  const std::lock_guard append(locks_.append);
  return chunks_.split(texts);
}

bool WordIndex::add(const SplitTexts& texts, std::string_view terms, std::span<const Id> keys,
                    std::span<const std::int64_t> slots) {
  if (keys.size() != texts.ends.size() || keys.size() != slots.size()) {
    throw ArgumentError("one key and one slot per text");
  }
  if (std::ranges::adjacent_find(keys, std::greater_equal()) != keys.end()) {
    throw ArgumentError("the keys must ascend");
  }
  const std::lock_guard append(locks_.append);
  const std::lock_guard view(locks_.view);
  if (!chunks_.teach(texts, terms, terms_)) return false;
  lists_.resize(terms_.size());
  counts_.resize(terms_.size());
  const auto first = static_cast<Doc>(documents_.keys.size());
  std::vector<std::uint32_t> distinct;
  for (std::size_t text = 0; text < keys.size(); ++text) {
    if (slots[text] < 0 || keys[text] <= 0) continue;
    std::uint32_t length = 0;
    distinct.clear();
    const auto count = [&](std::uint32_t term) {
      if (counts_[term]++ == 0) distinct.push_back(term);
      ++length;
    };
    const SplitTexts::End from = text == 0 ? SplitTexts::End{} : texts.ends[text - 1];
    const SplitTexts::End to = texts.ends[text];
    for (std::size_t i = from.chunks; i < to.chunks; ++i) {
      for (const std::uint32_t term : chunks_.terms_of(texts.chunks[i])) count(term);
    }
    for_each_term(std::string_view(texts.runs).substr(from.runs, to.runs - from.runs),
                  [&](std::string_view term) { count(number_of(term)); });
    const auto doc = static_cast<Doc>(documents_.keys.size());
    documents_.lengths.push_back(length);
    documents_.slots.push_back(static_cast<Slot>(slots[text]));
    documents_.keys.push_back(keys[text]);
    live_length_ += length;
    for (const std::uint32_t term : distinct) {
      lists_[term].add({doc, std::exchange(counts_[term], 0)}, documents_.lengths);
    }
  }
  list_by_key(first);
  return true;
}

// Lists the documents from `first` on, whose keys ascend, and deletes those that they replace.
void WordIndex::list_by_key(Doc first) {
  std::vector<Doc> unlisted;
  std::size_t place = 0;
  for (Doc doc = first; doc < documents_.keys.size(); ++doc) {
    place = gallop(place, documents_.keys[doc]);
    if (has_at(place, documents_.keys[doc])) {
      mark_deleted(std::exchange(by_key_[place], doc));
    } else {
      unlisted.push_back(doc);
    }
  }
  if (unlisted.empty()) return;
  const std::size_t from = gallop(0, documents_.keys[unlisted.front()]);
  const auto middle = by_key_.insert(by_key_.end(), unlisted.begin(), unlisted.end());
  std::inplace_merge(by_key_.begin() + from, middle, by_key_.end(),
                     [&](Doc a, Doc b) { return documents_.keys[a] < documents_.keys[b]; });
}

void WordIndex::mark_deleted(Doc doc) {
  if (documents_.slots[doc] == kNoSlot) return;
  deleted_.push_back(doc);
  documents_.slots[doc] = kNoSlot;
  live_length_ -= documents_.lengths[doc];
}

std::uint32_t WordIndex::number_of(std::string_view term) {
  const std::uint32_t number = terms_.intern(term);
  if (number >= counts_.size()) {
    lists_.resize(terms_.size());
    counts_.resize(terms_.size());
  }
  return number;
}

std::vector<Doc> WordIndex::live_docs_of(std::span<const Id> keys) const {
  std::vector<Id> sorted(keys.begin(), keys.end());
  if (!std::ranges::is_sorted(sorted)) std::ranges::sort(sorted);
  std::vector<Doc> docs;
  std::size_t place = 0;
  for (const Id key : sorted) {
    place = gallop(place, key);
    if (has_at(place, key) && documents_.slots[by_key_[place]] != kNoSlot) {
      docs.push_back(by_key_[place++]);
    }
  }
  if (!std::ranges::is_sorted(docs)) std::ranges::sort(docs);
  return docs;
}

void WordIndex::remove(std::span<const Id> keys) {
  if (keys.empty()) return;
  const std::lock_guard append(locks_.append);
  const std::lock_guard view(locks_.view);
  for (const Doc doc : live_docs_of(keys)) mark_deleted(doc);
}

std::vector<Id> WordIndex::keys() const {
  const std::shared_lock view(locks_.view);
  return documents_.keys;
}

double WordIndex::deleted_share() const {
  const std::shared_lock view(locks_.view);
  return static_cast<double>(deleted_.size()) / std::max<std::size_t>(1, documents_.keys.size());
}

WordIndex::Lists WordIndex::lists_of(std::string_view term) const {
  const std::optional<std::uint32_t> number = terms_.find(term);
  const bool is_listed = number && *number < lists_.size();
  return {saved_.find(term), is_listed ? lists_[*number].view() : PostingList{}};
}

// A deleted text is gone, so its terms are not known: each term is asked about it when next sought.
std::size_t WordIndex::live_holders(const std::string& term, const Lists& lists) const {
  const std::size_t size = lists[0].size + lists[1].size;
  if (deleted_.empty() || size == 0) return size;
  std::unique_lock guard(cache_mutex_);
  if (deleted_counts_.size() > kMostCachedTerms) deleted_counts_.clear();
  const std::size_t seen = deleted_counts_[term].seen;
  std::size_t count = deleted_counts_[term].count;
  if (seen == deleted_.size()) return size - count;
  guard.unlock();
  if ((deleted_.size() - seen) * kSeekCost > size) {
    count = 0;
    for (const PostingList& list : lists) {
      Cursor(list, documents_.lengths).for_each(0, kNoDoc, [&](Posting posting) {
        count += documents_.slots[posting.doc] == kNoSlot ? 1 : 0;
      });
    }
  } else {
    std::vector<Doc> unseen(deleted_.begin() + seen, deleted_.end());
    std::ranges::sort(unseen);
    for (const PostingList& list : lists) {
      Cursor cursor(list, documents_.lengths);
      for (const Doc doc : unseen) {
        cursor.seek(doc);
        count += cursor.doc() == doc ? 1 : 0;
      }
    }
  }
  guard.lock();
  deleted_counts_[term] = {deleted_.size(), count};
  return size - count;
}

WordCounts WordIndex::counts(std::span<const std::string> terms) const {
  const std::shared_lock view(locks_.view);
  WordCounts counts{documents_.keys.size() - deleted_.size(), live_length_, {}};
  for (const std::string& term : terms)
    counts.holders.push_back(live_holders(term, lists_of(term)));
  return counts;
}

std::vector<std::pair<Id, double>> WordIndex::search(const WordQuery& query) const {
  const std::optional<WordCounts>& given = query.counts;
  if (given && given->holders.size() != query.terms.size())
    throw ArgumentError("one count per term");
  const std::shared_lock view(locks_.view);
  const std::size_t texts = given ? given->texts : documents_.keys.size() - deleted_.size();
  const std::uint64_t length = given ? given->length : live_length_;
  std::vector<WeightedList> saved;
  std::vector<WeightedList> later;
  for (std::size_t i = 0; i < query.terms.size(); ++i) {
    const auto& [term, weight] = query.terms[i];
    const Lists lists = lists_of(term);
    const std::size_t holders = given ? given->holders[i] : live_holders(term, lists);
    const auto most = static_cast<float>(weight * full_score(holders, texts));
    saved.push_back({lists[0], most});
    later.push_back({lists[1], most});
  }
  const double average = std::max<double>(1, length) / std::max<double>(1, texts);
  MaxScore ranking(documents_, average, query.k, query.flags);
  if (query.keys) {
    const std::vector<Doc> docs = live_docs_of(*query.keys);
    const std::size_t in_saved = std::ranges::lower_bound(docs, saved_end_) - docs.begin();
    ranking.rank_listed(saved, std::span(docs).first(in_saved));
    ranking.rank_listed(later, std::span(docs).subspan(in_saved));
  } else {
    ranking.rank(saved, 0, saved_end_);
    ranking.rank(later, saved_end_, static_cast<Doc>(documents_.keys.size()));
  }
  std::vector<std::pair<Id, double>> found;
  for (const Scored best : ranking.finish())
    found.emplace_back(documents_.keys[best.doc], best.score);
  return found;
}

std::string WordIndex::save(std::optional<std::span<const Id>> roster) const {
  std::unique_lock append(locks_.append);
  std::vector<Slot> slots = roster ? slots_in(*roster) : documents_.slots;
  // These are mostly newer than the roster. A reader adds them itself.
  while (slots.size() > saved_end_ && slots.back() == kNoSlot) slots.pop_back();
  Documents kept;
  std::vector<Doc> numbers(slots.size(), kNoDoc);
  for (std::size_t doc = 0; doc < slots.size(); ++doc) {
    if (slots[doc] == kNoSlot && !roster) continue;
    numbers[doc] = static_cast<Doc>(kept.keys.size());
    kept.keys.push_back(documents_.keys[doc]);
    kept.slots.push_back(slots[doc]);
    kept.lengths.push_back(documents_.lengths[doc]);
  }

  WordsWriter writer(kept);
  std::vector<Posting> postings;
  std::size_t work = 0;
  const auto write = [&](std::string_view term, const Lists& lists) {
    PostingList copied = lists[lists[0].size == 0 ? 1 : 0].without_rest();
    if (!roster || copied.end_of_blocks() > numbers.size()) copied = {};
    postings.clear();
    for (const PostingList& list : lists) {
      if (list.size == 0) continue;
      Cursor(list, documents_.lengths)
          .for_each(copied.end_of_blocks(), kNoDoc, [&](Posting posting) {
            const Doc number = posting.doc < numbers.size() ? numbers[posting.doc] : kNoDoc;
            if (number != kNoDoc) postings.push_back({number, posting.count});
          });
    }
    writer.add(term, copied, postings);
    work += postings.size() + copied.size / kCopiedPerPosting + kTermCost;
    if (work < kPostingsAtOnce) return;
    work = 0;
    append.unlock();  // Lets in a change that waits. It only adds texts past `numbers`.
    append.lock();
  };
  std::vector<std::uint32_t> later(lists_.size());
  std::iota(later.begin(), later.end(), 0);
  std::ranges::sort(later, {}, [&](std::uint32_t term) { return terms_[term]; });
  auto next = later.begin();
  saved_.for_each([&](std::string_view term, const PostingList& list) {
    for (; next != later.end() && terms_[*next] < term; ++next) {
      write(terms_[*next], {lists_[*next].view()});
    }
    const bool has_later = next != later.end() && terms_[*next] == term;
    write(term, {list, has_later ? lists_[*next++].view() : PostingList{}});
  });
  for (; next != later.end(); ++next) write(terms_[*next], {lists_[*next].view()});
  return writer.finish();
}

}  // namespace lvq
