#include "words/postings.h"

#include <bit>
#include <cstring>

#include "simd/dispatch.h"
#include "support/prefetch.h"

namespace lvq {
namespace {

using Block = std::array<std::uint32_t, kPostingsPerBlock>;
static_assert(kPostingsPerBlock == kGaps);
constexpr std::size_t kUsualBlockBytes = 192;
constexpr std::size_t kSkipsAtOnce = 16;
constexpr std::size_t kBytesPerBit = kPostingsPerBlock / 8;

Peak peak_of(Posting posting, Lengths lengths) {
  const auto capped = [](std::uint32_t value) {
    return static_cast<std::uint16_t>(std::min<std::uint32_t>(value, Peak::kMost));
  };
  const std::uint32_t length = lengths[posting.doc];
  return {capped(posting.count), capped(posting.count <= 1 ? length : length / posting.count)};
}

unsigned bits_for(const Block& values) {
  std::uint32_t all = 0;
  for (const std::uint32_t value : values) all |= value;
  return std::bit_width(all);
}

void pack(const Block& values, unsigned bits, std::string& out) {
  Block words{};
  std::size_t filled = 0;
  std::uint64_t pending = 0;
  unsigned held = 0;
  for (const std::uint32_t value : values) {
    pending |= std::uint64_t{value} << held;
    if (held += bits; held < 32) continue;
    words[filled++] = static_cast<std::uint32_t>(pending);
    pending >>= 32;
    held -= 32;
  }
  out.append(reinterpret_cast<const char*>(words.data()), kBytesPerBit * bits);
}

// `next` is the first document that the block could have.
Skip append_block(const Posting* postings, Doc next, Lengths lengths, std::string& blocks) {
  Block gaps{};
  Block counts{};
  Peak peak;
  for (std::size_t i = 0; i < kPostingsPerBlock; ++i) {
    gaps[i] = postings[i].doc - next;
    counts[i] = postings[i].count - 1;
    next = postings[i].doc + 1;
    peak.take_in(peak_of(postings[i], lengths));
  }
  const unsigned gap_bits = bits_for(gaps);
  const unsigned count_bits = bits_for(counts);
  blocks.push_back(static_cast<char>(gap_bits));
  blocks.push_back(static_cast<char>(count_bits));
  pack(gaps, gap_bits, blocks);
  pack(counts, count_bits, blocks);
  return {next - 1, static_cast<std::uint32_t>(blocks.size()), peak};
}

void append_loose(Posting posting, Doc next, std::string& rest) {
  put_varint(rest, std::uint64_t{posting.doc - next} << 1 | (posting.count > 1 ? 1 : 0));
  if (posting.count > 1) put_varint(rest, posting.count);
}

template <typename Visit>
void read_loose(std::string_view rest, std::size_t size, std::uint64_t next, std::size_t end,
                Visit visit) {
  ByteReader reader(rest);
  for (std::size_t i = 0; i < size; ++i) {
    const std::uint64_t code = reader.varint();
    next += code >> 1;
    expect_sound_words(next < end);
    const auto count = static_cast<std::uint32_t>((code & 1) != 0 ? reader.varint() : 1);
    visit(i, Posting{static_cast<Doc>(next++), count});
  }
}

Skip last_skip(std::string_view skips) {
  return raw_at<Skip>(skips.data() + skips.size() - sizeof(Skip));
}

}  // namespace

PostingList PostingList::of(std::string_view bytes, std::uint64_t size) {
  ByteReader reader(bytes);
  const std::string_view skips = reader.take(size / kPostingsPerBlock * sizeof(Skip));
  const std::string_view blocks = reader.take(skips.empty() ? 0 : last_skip(skips).end);
  return {size, skips, blocks, bytes.substr(skips.size() + blocks.size())};
}

Doc PostingList::end_of_blocks() const { return skips.empty() ? 0 : last_skip(skips).last + 1; }

void PostingList::encode(std::span<const Posting> postings, Lengths lengths,
                         std::string& out) const {
  std::string all_blocks(blocks);
  Doc next = end_of_blocks();
  out += skips;
  for (; postings.size() >= kPostingsPerBlock; postings = postings.subspan(kPostingsPerBlock)) {
    const Skip skip = append_block(postings.data(), next, lengths, all_blocks);
    put_raw(out, skip);
    next = skip.last + 1;
  }
  out += all_blocks;
  for (const Posting posting : postings) {
    append_loose(posting, next, out);
    next = posting.doc + 1;
  }
}

void GrowingList::add(Posting posting, Lengths lengths) {
  append_loose(posting, next_, rest_);
  next_ = posting.doc + 1;
  if (++size_ % kPostingsPerBlock != 0) return;
  const Doc first = packed_ ? last_skip(packed_->skips).last + 1 : 0;
  if (!packed_) packed_ = std::make_unique<Packed>();
  std::array<Posting, kPostingsPerBlock> postings{};
  read_loose(rest_, postings.size(), first, lengths.size(),
             [&](std::size_t i, Posting loose) { postings[i] = loose; });
  put_raw(packed_->skips, append_block(postings.data(), first, lengths, packed_->blocks));
  rest_.clear();
}

PostingList GrowingList::view() const {
  if (!packed_) return {size_, {}, {}, rest_};
  return {size_, packed_->skips, packed_->blocks, rest_};
}

Cursor::Cursor(const PostingList& list, Lengths lengths)
    : list_(list), lengths_(lengths), blocks_(list.size / kPostingsPerBlock) {
  docs_.fill(kNoDoc);
}

void Cursor::load_block_with(Doc target) {
  if (block_end_ == kNoDoc) return;
  while (block_ + kSkipsAtOnce < blocks_ && skip(block_ + kSkipsAtOnce).last < target) {
    block_ += kSkipsAtOnce;
  }
  while (block_ < blocks_ && skip(block_).last < target) ++block_;
  at_ = 0;
  if (block_ < blocks_) {
    load_block();
  } else {
    load_rest();
  }
}

void Cursor::load_block() {
  ByteReader reader(list_.blocks);
  reader.take(block_ == 0 ? 0 : skip(block_ - 1).end);
  const std::string_view widths = reader.take(2);
  const std::size_t gap_bits = static_cast<std::uint8_t>(widths[0]);
  const std::size_t count_bits = static_cast<std::uint8_t>(widths[1]);
  expect_sound_words(gap_bits <= 32 && count_bits <= 32);
  // The gaps borrow the counts' buffer, which has the padding that reading them needs.
  reader.take(kBytesPerBit * gap_bits).copy(counts_.data(), counts_.size());
  expect_sound_words(start_of(block_) >= block_end_);
  const std::uint64_t next = kernels().sum_gaps(reinterpret_cast<std::uint8_t*>(counts_.data()),
                                                gap_bits, start_of(block_), docs_.data());
  expect_sound_words(next <= lengths_.size() && next - 1 == skip(block_).last);
  const std::string_view counts = reader.take(kBytesPerBit * count_bits);
  counts.copy(counts_.data(), counts_.size());
  prefetch(counts.data() + counts.size(), kUsualBlockBytes);
  count_bits_ = count_bits;
  block_end_ = static_cast<Doc>(next);
}

void Cursor::load_rest() {
  const std::size_t size = list_.size % kPostingsPerBlock;
  expect_sound_words(start_of(blocks_) >= block_end_);
  read_loose(list_.rest, size, start_of(blocks_), lengths_.size(),
             [&](std::size_t i, Posting posting) {
               docs_[i] = posting.doc;
               const std::uint32_t stored = posting.count - 1;
               std::memcpy(&counts_[4 * i], &stored, sizeof(stored));
             });
  std::fill(docs_.begin() + size, docs_.end(), kNoDoc);
  count_bits_ = 32;
  block_end_ = kNoDoc;
}

Peak Cursor::peak(Doc from, Doc to) {
  if (from < block_end_) {
    seek(from);
    if (doc() >= to) return {};
  }
  while (block_ < blocks_ && skip(block_).last < from) ++block_;
  Peak peak;
  for (std::size_t block = block_; block < blocks_; ++block) {
    const Skip next = skip(block);
    peak.take_in(next.peak);
    if (next.last >= to - 1) return peak;
  }
  if (!knows_rest_peak_) {
    read_loose(
        list_.rest, list_.size % kPostingsPerBlock, start_of(blocks_), lengths_.size(),
        [&](std::size_t, Posting posting) { rest_peak_.take_in(peak_of(posting, lengths_)); });
    knows_rest_peak_ = true;
  }
  peak.take_in(rest_peak_);
  return peak;
}

}  // namespace lvq
