#include "index/sections.h"

#include <algorithm>
#include <cstring>

#include "port/system.h"
#include "simd/dispatch.h"
#include "support/thread_pool.h"
#include "support/types.h"

namespace lvq {
namespace {

constexpr std::size_t kPieceBytes = std::size_t{256} << 10;
constexpr std::size_t kChecksumBytes = sizeof(std::uint32_t);

// Threads take runs of this many pieces, so that two rarely fault on the same huge page.
constexpr std::size_t kPiecesPerTask = 16;

#ifdef FUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION  // So that mutations reach the parser.
constexpr bool kVerify = false;
#else
constexpr bool kVerify = true;
#endif

}  // namespace

void FileSink::write(const void* data, std::size_t bytes) {
  port::write_all(descriptor_, data, bytes);
}

std::uint64_t FileSource::size() const { return port::file_size(descriptor_); }

void FileSource::read(std::uint64_t offset, void* data, std::size_t bytes) const {
  if (!port::read_all_at(descriptor_, offset, data, bytes)) throw DamageError("it is truncated");
}

void MemoryFile::write(const void* data, std::size_t count) {
  const auto* start = static_cast<const std::uint8_t*>(data);
  bytes.insert(bytes.end(), start, start + count);
}

void MemoryFile::read(std::uint64_t offset, void* data, std::size_t count) const {
  if (offset + count > bytes.size()) throw DamageError("it is truncated");
  std::memcpy(data, bytes.data() + offset, count);
}

void SectionWriter::append(const void* data, std::size_t bytes) {
  for (const auto* next = static_cast<const std::uint8_t*>(data); bytes > 0;) {
    const std::size_t count = std::min(bytes, kPieceBytes - piece_.size());
    piece_.insert(piece_.end(), next, next + count);
    next += count;
    bytes -= count;
    if (piece_.size() == kPieceBytes) end_section();
  }
}

void SectionWriter::end_section() {
  if (piece_.empty()) return;
  const std::uint32_t checksum = kernels().crc32c(0, piece_.data(), piece_.size());
  piece_.resize(piece_.size() + kChecksumBytes);
  std::memcpy(&piece_[piece_.size() - kChecksumBytes], &checksum, kChecksumBytes);
  sink_.write(piece_.data(), piece_.size());
  piece_.clear();
}

void SectionReader::require(std::uint64_t bytes) const {
  if (bytes > size_ - offset_) throw DamageError("it is truncated");
}

void SectionReader::section(void* data, std::size_t bytes) {
  const std::size_t pieces = (bytes + kPieceBytes - 1) / kPieceBytes;
  require(bytes + pieces * kChecksumBytes);
  parallel_for((pieces + kPiecesPerTask - 1) / kPiecesPerTask, threads_, [&](std::size_t task) {
    const std::size_t end = std::min(pieces, (task + 1) * kPiecesPerTask);
    for (std::size_t piece = task * kPiecesPerTask; piece < end; ++piece) {
      std::uint8_t* target = static_cast<std::uint8_t*>(data) + piece * kPieceBytes;
      const std::size_t count = std::min(kPieceBytes, bytes - piece * kPieceBytes);
      const std::uint64_t at = offset_ + piece * (kPieceBytes + kChecksumBytes);
      std::uint32_t checksum = 0;
      source_.read(at, target, count);
      source_.read(at + count, &checksum, kChecksumBytes);
      if (kVerify && checksum != kernels().crc32c(0, target, count)) {
        throw DamageError("a checksum does not match");
      }
    }
  });
  offset_ += bytes + pieces * kChecksumBytes;
}

}  // namespace lvq
