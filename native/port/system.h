// The calls to the operating system that differ by platform.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <utility>

namespace lvq::port {

// Registers handlers around fork(), for the life of the process. Any may be null.
void on_fork(void (*before)(), void (*in_parent)(), void (*in_child)());

// Whether an ARM processor has the dot-product instructions.
[[nodiscard]] bool has_arm_dot_product();

// Files. These throw std::system_error.
// Two numbers that tell a file from every other that exists. Nothing if the path names none.
[[nodiscard]] std::optional<std::pair<std::uint64_t, std::uint64_t>> file_identity(
    const char* path);
// Tells a file from a removed one whose identity it was given. 0 where the system does not say.
[[nodiscard]] std::uint32_t file_generation(const char* path);
void write_all(int descriptor, const void* data, std::size_t bytes);
[[nodiscard]] std::uint64_t file_size(int descriptor);
// False if the file ends first. Thread-safe.
[[nodiscard]] bool read_all_at(int descriptor, std::uint64_t offset, void* data, std::size_t bytes);

// Large blocks of memory, aligned to a cache line. Sizes must come from block_size().
[[nodiscard]] std::size_t block_size(std::size_t least_bytes);
// Keeps the contents of `old`, which may be null, and zeroes the rest. Throws std::bad_alloc.
[[nodiscard]] std::uint8_t* grow_block(std::uint8_t* old, std::size_t old_bytes, std::size_t bytes);
void release_block(std::uint8_t* data, std::size_t bytes);

}  // namespace lvq::port
