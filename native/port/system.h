// The calls to the operating system that differ by platform: posix.cpp or windows.cpp has them.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <utility>

namespace lvq::port {

// Registers handlers around fork(), for the life of the process. Any may be null.
void on_fork(void (*before)(), void (*in_parent)(), void (*in_child)());

// Files. Paths are as Python's os.fsencode gives them. These throw std::system_error.
// Two numbers that tell a file from every other that exists. Nothing if the path names none.
[[nodiscard]] std::optional<std::pair<std::uint64_t, std::uint64_t>> file_identity(
    const char* path);
// A file's inode, size, and time of last change.
using FileVersion = std::array<std::uint64_t, 3>;
// Nothing if the file cannot be seen.
[[nodiscard]] std::optional<FileVersion> file_version(const char* path);
[[nodiscard]] FileVersion open_file_version(int descriptor);
// Tells a file from a removed one whose identity it was given. 0 where the system does not say.
[[nodiscard]] std::uint32_t file_generation(const char* path);
// Gives the heap's free pages back, where the allocator would otherwise keep them.
void release_free_memory();
// Of the calling thread alone, where the system allows that.
void lower_thread_priority();
void write_all(int descriptor, const void* data, std::size_t bytes);
// Waits for what it last sent to the disk, and sends what has been written since. Where the system
// or the file has no such call, it does nothing.
void send_to_disk(int descriptor);
// False if the file ends first. Thread-safe.
[[nodiscard]] bool read_all_at(int descriptor, std::uint64_t offset, void* data, std::size_t bytes);

// Large blocks of memory, aligned to a cache line. Sizes must come from block_size().
[[nodiscard]] std::size_t block_size(std::size_t least_bytes);
// Keeps the contents of `old`, which may be null, and zeroes the rest. Throws std::bad_alloc.
[[nodiscard]] std::uint8_t* grow_block(std::uint8_t* old, std::size_t old_bytes, std::size_t bytes);
void release_block(std::uint8_t* data, std::size_t bytes);

// Mapped files. Offsets and sizes are multiples of this, which every system's page divides.
inline constexpr std::size_t kMapGranule = std::size_t{64} << 10;

enum class Reading : std::uint8_t {
  kOften,   // All of it will soon be wanted: fetch it from disk in large runs.
  kSeldom,  // Fetch only the pages that are touched.
};

struct Mapping {
  std::uint8_t* start = nullptr;
  std::size_t bytes = 0;  // Of the file.
  std::size_t room = 0;   // The addresses set aside, the file's included.
  void* file = nullptr;   // On Windows, a handle that keeps the file in being.
};

// Whether addresses that are merely set aside count against a limit, as under `ulimit -v`.
[[nodiscard]] bool has_address_limit();
// Sets `room` bytes of addresses aside, and maps part of a file at their start. Writes stay
// private. It outlives the descriptor, and the file's name. Throws std::system_error.
[[nodiscard]] Mapping map_file(int descriptor, std::uint64_t offset, std::size_t bytes,
                               std::size_t room, Reading reading);
// Turns part of the room into zeroed memory. Throws std::bad_alloc.
void use_room(std::uint8_t* start, std::size_t bytes);
void read_ahead(std::uint8_t* start, std::size_t bytes);
void unmap(const Mapping& mapping);

std::int64_t process_id();

}  // namespace lvq::port
