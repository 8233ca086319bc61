#include "index/sections.h"

#include <algorithm>
#include <cstring>
#include <memory>
#include <utility>

#include "simd/dispatch.h"
#include "support/thread_pool.h"

namespace lvq {
namespace {

constexpr std::size_t kPieceBytes = std::size_t{256} << 10;  // Of a section.
constexpr std::size_t kChecksumBytes = sizeof(std::uint32_t);
constexpr std::size_t kHugePage = std::size_t{2} << 20;

// Threads take runs of this many bytes, so that two rarely fault on the same huge page.
constexpr std::size_t kTaskBytes = 2 * kHugePage;

// Where rows of so many bytes start: at a multiple of this. Part of the format.
std::size_t alignment_of(std::size_t bytes) {
  return bytes >= 8 * kHugePage ? kHugePage : bytes >= kPieceBytes ? port::kMapGranule : 1;
}

// Runs step(begin, end) over [0, count), in runs of `length`.
template <typename Step>
void in_runs(std::size_t count, std::size_t length, std::size_t threads, Step step) {
  parallel_for((count + length - 1) / length, threads, [&](std::size_t task) {
    step(task * length, std::min(count, (task + 1) * length));
  });
}

}  // namespace

void SectionWriter::write(const void* data, std::size_t bytes) {
  if (bytes != 0) sink_.write(data, bytes);
  offset_ += bytes;
}

void SectionWriter::section(const void* data, std::size_t bytes) {
  std::vector<std::uint8_t> piece(std::min(bytes, kPieceBytes) + kChecksumBytes);
  for (std::size_t at = 0; at < bytes; at += kPieceBytes) {
    const std::size_t count = std::min(kPieceBytes, bytes - at);
    std::memcpy(piece.data(), static_cast<const std::uint8_t*>(data) + at, count);
    const std::uint32_t checksum = kernels().crc32c(0, piece.data(), count);
    std::memcpy(&piece[count], &checksum, kChecksumBytes);
    write(piece.data(), count + kChecksumBytes);
  }
}

// Written a huge page at a time, since Linux then caches the file in huge pages where it can.
void SectionWriter::rows(std::size_t count, std::size_t stride, const Fill& fill) {
  const Pieces pieces(count, stride);
  std::vector<std::uint8_t> buffer(std::min(count * stride, kHugePage + pieces.length() * stride));
  write(buffer.data(), round_up(offset_, alignment_of(count * stride)) - offset_);
  std::vector<std::uint32_t> checksums;
  std::size_t used = 0;
  for (std::size_t begin = 0; begin < count; begin += pieces.length()) {
    const std::size_t end = std::min(count, begin + pieces.length());
    fill(begin, end, &buffer[used]);
    checksums.push_back(kernels().crc32c(0, &buffer[used], (end - begin) * stride));
    used += (end - begin) * stride;
    if (used < kHugePage) continue;
    write(buffer.data(), kHugePage);
    used -= kHugePage;
    std::memmove(buffer.data(), buffer.data() + kHugePage, used);
  }
  write(buffer.data(), used);
  write(checksums.data(), checksums.size() * kChecksumBytes);
}

void SectionWriter::rows(const RowArray& array, std::span<const Slot> slots) {
  const std::size_t stride = array.stride();
  std::size_t asked_for = 0;
  rows(slots.size(), stride, [&](std::size_t begin, std::size_t end, std::uint8_t* out) {
    if (slots[end - 1] >= asked_for) {
      asked_for = slots[end - 1] + kHugePage / stride;
      array.read_ahead(slots[begin], asked_for + kHugePage / stride);
    }
    for (std::size_t i = begin; i < end; ++i, out += stride) {
      std::memcpy(out, array.row(slots[i]), stride);
    }
  });
}

void SectionWriter::bytes(std::span<const std::uint8_t> data) {
  rows(data.size(), 1, [&](std::size_t begin, std::size_t end, std::uint8_t* out) {
    std::memcpy(out, &data[begin], end - begin);
  });
}

void SectionReader::take_rows_as_sections() {
  has_rows_in_sections_ = true;
  loading_ = Loading::kWhole;
}

void SectionReader::require(std::uint64_t bytes) const {
  expect(offset_ <= size_ && bytes <= size_ - offset_, "it is truncated");
}

void SectionReader::section(void* data, std::size_t bytes) {
  const std::size_t pieces = (bytes + kPieceBytes - 1) / kPieceBytes;
  require(bytes + pieces * kChecksumBytes);
  in_runs(pieces, kTaskBytes / kPieceBytes, threads_, [&](std::size_t first, std::size_t end) {
    for (std::size_t piece = first; piece < end; ++piece) {
      std::uint8_t* target = static_cast<std::uint8_t*>(data) + piece * kPieceBytes;
      const std::size_t count = std::min(kPieceBytes, bytes - piece * kPieceBytes);
      const std::uint64_t at = offset_ + piece * (kPieceBytes + kChecksumBytes);
      std::uint32_t checksum = 0;
      source_.read(at, target, count);
      source_.read(at + count, &checksum, kChecksumBytes);
      expect(has_checksum(target, count, checksum), "a checksum does not match");
    }
  });
  offset_ += bytes + pieces * kChecksumBytes;
}

void SectionReader::rows(RowArray& array, std::size_t count, port::Reading reading,
                         RowCheck check) {
  const std::size_t stride = array.stride();
  const std::size_t bytes = count * stride;
  require(bytes);
  if (count == 0) return;
  if (has_rows_in_sections_) {
    array.reserve(count);
    section(array.unverified(0), bytes);
    if (check) in_runs(count, kTaskBytes / stride, threads_, check);
    return;
  }

  const std::uint64_t start = offset_ = round_up(offset_, alignment_of(bytes));
  const Pieces pieces(count, stride);
  require(bytes + pieces.count() * kChecksumBytes);
  std::vector<std::uint32_t> checksums(pieces.count());
  source_.read(start + bytes, checksums.data(), pieces.count() * kChecksumBytes);
  offset_ += bytes + pieces.count() * kChecksumBytes;
  auto verifier = std::make_unique<LazyChecksums>(pieces, std::move(checksums), std::move(check));

  if (is_lazy()) {
    // The last, partial page is read: what follows it in the file must not become spare rows.
    std::size_t mapped = 0;
    if (const std::optional<int> file = source_.descriptor(); file && alignment_of(bytes) != 1) {
      mapped = bytes / port::kMapGranule * port::kMapGranule;
      array.map(*file, start, mapped,
                loading_ == Loading::kMappedTight ? port::Reading::kSeldom : reading);
    }
    array.reserve(count);
    source_.read(start + mapped, array.unverified(0) + mapped, bytes - mapped);
    array.verify_lazily(std::move(verifier));
    return;
  }
  array.reserve(count);
  const std::size_t run = kTaskBytes / (pieces.length() * stride) * pieces.length();
  in_runs(count, run, threads_, [&](std::size_t begin, std::size_t end) {
    source_.read(start + begin * stride, array.unverified(begin), (end - begin) * stride);
    for (std::size_t row = begin; row < end; row += pieces.length()) {
      verifier->examine(array.unverified(0), row >> pieces.shift);
    }
  });
}

}  // namespace lvq
