#pragma once

#include <cstddef>
#include <cstdint>

namespace lvq {

// Static, so that each instruction set's file has its own copy; assembly, because GCC 12 can drop
// all but the first __builtin_prefetch of a loop.
static inline void prefetch_line(const void* line) {
#if defined(__x86_64__)
  asm volatile("prefetcht0 %0" : : "m"(*static_cast<const char*>(line)));
#elif defined(__aarch64__)
  asm volatile("prfm pldl1keep, [%0]" : : "r"(line));
#else
  __builtin_prefetch(line);
#endif
}

// Asks for every cache line of the range, which must not be empty.
static inline void prefetch(const void* start, std::size_t bytes) {
  const auto* first = static_cast<const std::uint8_t*>(start);
  const std::size_t lead = reinterpret_cast<std::uintptr_t>(start) % 64;
  prefetch_line(first);
  for (std::size_t at = 64 - lead; at < bytes; at += 64) prefetch_line(first + at);
}

}  // namespace lvq
