#include "support/row_array.h"

#include <cstdlib>
#include <cstring>
#include <new>

#include "support/types.h"

// Sanitizer builds define LVQ_HEAP_ROWS: they cannot see inside mapped pages.
#if defined(__linux__) && !defined(LVQ_HEAP_ROWS)
#include <sys/mman.h>

namespace lvq {
namespace {

constexpr std::size_t kPage = std::size_t{64} << 10;  // A multiple of every base page size.
constexpr std::size_t kHugePage = std::size_t{2} << 20;

std::size_t allocation_size(std::size_t bytes) {
  return round_up(bytes, bytes < 2 * kHugePage ? kPage : kHugePage);
}

void release(std::uint8_t* data, std::size_t bytes) { munmap(data, bytes); }

// Aligned, so that huge pages survive a move.
std::uint8_t* map_aligned(std::size_t bytes) {
  void* mapped =
      mmap(nullptr, bytes + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapped == MAP_FAILED) throw std::bad_alloc();
  const auto address = reinterpret_cast<std::uintptr_t>(mapped);
  const std::size_t lead = round_up(address, kHugePage) - address;
  std::uint8_t* start = static_cast<std::uint8_t*>(mapped) + lead;
  if (lead != 0) munmap(mapped, lead);
  munmap(start + bytes, kHugePage - lead);
  return start;
}

std::uint8_t* grow(std::uint8_t* old, std::size_t old_bytes, std::size_t bytes) {
  std::uint8_t* fresh = map_aligned(bytes);
  if (bytes >= 2 * kHugePage) madvise(fresh, bytes, MADV_HUGEPAGE);
  if (old == nullptr) return fresh;
  if (old_bytes < 2 * kHugePage) {  // Copied, so that these rows get huge pages too.
    std::memcpy(fresh, old, old_bytes);
    release(old, old_bytes);
  } else if (mremap(old, old_bytes, bytes, MREMAP_MAYMOVE | MREMAP_FIXED, fresh) == MAP_FAILED) {
    throw std::bad_alloc();  // The kernel may have unmapped `fresh`, so it is not ours to release.
  }
  return fresh;
}

}  // namespace
}  // namespace lvq
#else
namespace lvq {
namespace {

constexpr std::size_t kCacheLine = 64;

std::size_t allocation_size(std::size_t bytes) { return round_up(bytes, kCacheLine); }

void release(std::uint8_t* data, std::size_t /*bytes*/) { std::free(data); }

std::uint8_t* grow(std::uint8_t* old, std::size_t old_bytes, std::size_t bytes) {
  auto* fresh = static_cast<std::uint8_t*>(std::aligned_alloc(kCacheLine, bytes));
  if (fresh == nullptr) throw std::bad_alloc();
  if (old != nullptr) std::memcpy(fresh, old, old_bytes);
  std::memset(fresh + old_bytes, 0, bytes - old_bytes);
  std::free(old);
  return fresh;
}

}  // namespace
}  // namespace lvq
#endif

namespace lvq {

RowArray::~RowArray() {
  if (data_ != nullptr) release(data_, bytes_);
}

void RowArray::reserve(std::size_t rows) {
  if (rows * stride_ <= bytes_) return;
  const std::size_t bytes = allocation_size(rows * stride_);
  data_ = grow(data_, bytes_, bytes);
  bytes_ = bytes;
}

}  // namespace lvq
