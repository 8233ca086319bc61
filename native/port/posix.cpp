// port/system.h for Linux and macOS.
#include <fcntl.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <new>
#include <system_error>
#include <tuple>

#include "port/system.h"
#include "support/types.h"

namespace lvq::port {
namespace {

void throw_unless_interrupted() {
  if (errno != EINTR) throw std::system_error(errno, std::generic_category());
}

constexpr std::size_t kHugePage = std::size_t{2} << 20;
constexpr std::size_t kMostAtOnce = std::size_t{1} << 30;  // macOS refuses more than INT_MAX.

#ifdef __linux__
constexpr int kUnreserved = MAP_NORESERVE;  // Or a file larger than memory could not be mapped.
#else
constexpr int kUnreserved = 0;
#endif

// Aligned, so that huge pages can back it, and survive a move.
std::uint8_t* map_aligned(std::size_t bytes, int protection, int flags) {
  void* mapped =
      mmap(nullptr, bytes + kHugePage, protection, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
  if (mapped == MAP_FAILED) throw std::bad_alloc();
  const auto address = reinterpret_cast<std::uintptr_t>(mapped);
  const std::size_t lead = round_up(address, kHugePage) - address;
  std::uint8_t* start = static_cast<std::uint8_t*>(mapped) + lead;
  if (lead != 0) munmap(mapped, lead);
  munmap(start + bytes, kHugePage - lead);
  return start;
}

void ask_for_huge_pages([[maybe_unused]] std::uint8_t* start, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  if (bytes >= 2 * kHugePage) madvise(start, bytes, MADV_HUGEPAGE);
#endif
}

FileVersion version_of(const struct stat& status) {
#ifdef __APPLE__
  const timespec changed = status.st_mtimespec;
#else
  const timespec changed = status.st_mtim;
#endif
  return {status.st_ino, static_cast<std::uint64_t>(status.st_size),
          static_cast<std::uint64_t>(changed.tv_sec) * 1'000'000'000 + changed.tv_nsec};
}

}  // namespace

void on_fork(void (*before)(), void (*in_parent)(), void (*in_child)()) {
  pthread_atfork(before, in_parent, in_child);
}

std::optional<std::pair<std::uint64_t, std::uint64_t>> file_identity(const char* path) {
  struct stat status{};
  while (stat(path, &status) != 0) {
    if (errno == ENOENT || errno == ENOTDIR) return std::nullopt;
    throw_unless_interrupted();
  }
  return std::pair<std::uint64_t, std::uint64_t>(status.st_dev, status.st_ino);
}

std::int64_t process_id() { return getpid(); }

std::optional<FileVersion> file_version(const char* path) {
  struct stat status{};
  if (stat(path, &status) != 0) return std::nullopt;
  return version_of(status);
}

FileVersion open_file_version(int descriptor) {
  struct stat status{};
  while (fstat(descriptor, &status) != 0) throw_unless_interrupted();
  return version_of(status);
}

std::uint32_t file_generation([[maybe_unused]] const char* path) {
#ifdef __linux__
  constexpr int kInodeAndGeneration = 1;  // The kind of handle that ext4 gives, which is stable.
  std::array<std::uint32_t, 2> numbers{};
  alignas(file_handle) std::array<char, sizeof(file_handle) + sizeof numbers> buffer{};
  auto* handle = reinterpret_cast<file_handle*>(buffer.data());
  handle->handle_bytes = sizeof numbers;
  int mount = 0;
  if (name_to_handle_at(AT_FDCWD, path, handle, &mount, AT_SYMLINK_FOLLOW) == 0 &&
      handle->handle_type == kInodeAndGeneration) {
    std::memcpy(numbers.data(), &buffer[sizeof(file_handle)], sizeof numbers);
    return numbers[1];
  }
#endif
  return 0;
}

void release_free_memory() {
#ifdef __GLIBC__
  // malloc_trim passes over the free end of a thread's own heap. So take 32 MB of that, in blocks
  // too small to be mapped apart, and keep only the last block meanwhile.
  std::array<void* volatile, 512> blocks{};
  for (auto& block : blocks) block = ::operator new(std::size_t{64} << 10, std::nothrow);
  for (std::size_t i = 0; i + 1 < blocks.size(); ++i) ::operator delete(blocks[i]);
  malloc_trim(0);
  ::operator delete(blocks.back());
#endif
}

void lower_thread_priority() {
#ifdef __linux__
  std::ignore = nice(10);  // On Linux each thread has its own.
#endif
}

void write_all(int descriptor, const void* data, std::size_t bytes) {
  for (std::size_t done = 0; done < bytes;) {
    const ssize_t count = write(descriptor, static_cast<const char*>(data) + done,
                                std::min(bytes - done, kMostAtOnce));
    if (count < 0) throw_unless_interrupted();
    done += std::max<ssize_t>(count, 0);
  }
}

void send_to_disk([[maybe_unused]] int descriptor) {
#ifdef __linux__
  const int flags = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE;
  // A failed write is reported only once, so a later fsync would not tell of it.
  if (sync_file_range(descriptor, 0, 0, flags) != 0 &&
      (errno == EIO || errno == ENOSPC || errno == EDQUOT)) {
    throw_unless_interrupted();
  }
#endif
}

bool read_all_at(int descriptor, std::uint64_t offset, void* data, std::size_t bytes) {
  for (std::size_t done = 0; done < bytes;) {
    const ssize_t count =
        pread(descriptor, static_cast<char*>(data) + done, std::min(bytes - done, kMostAtOnce),
              static_cast<off_t>(offset + done));
    if (count == 0) return false;
    if (count < 0) throw_unless_interrupted();
    done += std::max<ssize_t>(count, 0);
  }
  return true;
}

bool has_address_limit() {
  rlimit limit{};
  return getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
}

Mapping map_file(int descriptor, std::uint64_t offset, std::size_t bytes, std::size_t room,
                 Reading reading) {
  std::uint8_t* start = map_aligned(room, PROT_NONE, kUnreserved);
  if (mmap(start, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_FIXED | kUnreserved, descriptor,
           static_cast<off_t>(offset)) == MAP_FAILED) {
    const int error = errno;
    munmap(start, room);
    throw std::system_error(error, std::generic_category());
  }
  if (reading == Reading::kOften) {
    ask_for_huge_pages(start, bytes);
  } else {
    madvise(start, bytes, MADV_RANDOM);
  }
  return {.start = start, .bytes = bytes, .room = room};
}

void use_room(std::uint8_t* start, std::size_t bytes) {
  if (mprotect(start, bytes, PROT_READ | PROT_WRITE) != 0) throw std::bad_alloc();
  // The first few new rows should cost a process small pages, not a huge one.
  if (bytes > 2 * kHugePage) ask_for_huge_pages(start + 2 * kHugePage, bytes - 2 * kHugePage);
}

void read_ahead(std::uint8_t* start, std::size_t bytes) { madvise(start, bytes, MADV_WILLNEED); }

void unmap(const Mapping& mapping) { munmap(mapping.start, mapping.room); }

// Sanitizer builds define LVQ_HEAP_ROWS: they cannot see inside mapped pages.
#ifndef LVQ_HEAP_ROWS
std::size_t block_size(std::size_t least_bytes) {
  return round_up(least_bytes, least_bytes < 2 * kHugePage ? kMapGranule : kHugePage);
}

void release_block(std::uint8_t* data, std::size_t bytes) { munmap(data, bytes); }

std::uint8_t* grow_block(std::uint8_t* old, std::size_t old_bytes, std::size_t bytes) {
  std::uint8_t* fresh = map_aligned(bytes, PROT_READ | PROT_WRITE, 0);
  ask_for_huge_pages(fresh, bytes);
  if (old == nullptr) return fresh;
#ifdef __linux__
  if (old_bytes >= 2 * kHugePage) {  // Fewer rows are copied, so that they get huge pages too.
    // On failure the kernel may have unmapped `fresh`, so it is not ours to release.
    if (mremap(old, old_bytes, bytes, MREMAP_MAYMOVE | MREMAP_FIXED, fresh) == MAP_FAILED) {
      throw std::bad_alloc();
    }
    return fresh;
  }
#endif
  std::memcpy(fresh, old, old_bytes);
  release_block(old, old_bytes);
  return fresh;
}

#else
constexpr std::size_t kCacheLine = 64;

std::size_t block_size(std::size_t least_bytes) { return round_up(least_bytes, kCacheLine); }

void release_block(std::uint8_t* data, std::size_t /*bytes*/) { std::free(data); }

std::uint8_t* grow_block(std::uint8_t* old, std::size_t old_bytes, std::size_t bytes) {
  auto* fresh = static_cast<std::uint8_t*>(std::aligned_alloc(kCacheLine, bytes));
  if (fresh == nullptr) throw std::bad_alloc();
  if (old != nullptr) std::memcpy(fresh, old, old_bytes);
  std::memset(fresh + old_bytes, 0, bytes - old_bytes);
  std::free(old);
  return fresh;
}

#endif

}  // namespace lvq::port
