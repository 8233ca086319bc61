#include "index/files.h"

#include <cstring>

#include "port/system.h"
#include "support/types.h"

namespace lvq {

void FileSink::write(const void* data, std::size_t bytes) {
  // If a large file went to the disk all at once, searches' reads would queue behind it.
  constexpr std::size_t kSentAtOnce = std::size_t{8} << 20;
  port::write_all(descriptor_, data, bytes);
  if (unsent_ += bytes; unsent_ < kSentAtOnce) return;
  port::send_to_disk(descriptor_);
  unsent_ = 0;
}

std::uint64_t FileSource::size() const { return port::open_file_version(descriptor_)[1]; }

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

}  // namespace lvq
