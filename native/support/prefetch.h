#pragma once

#include <cstddef>
#include <cstdint>

namespace lvq {

// Asks for every cache line of the range. Static, so that each instruction set's file has its own
// copy; assembly, because GCC 12 can drop all but the first __builtin_prefetch of a loop.
static inline void prefetch(const void* start, std::size_t bytes) {
  const auto address = reinterpret_cast<std::uintptr_t>(start);
  for (std::uintptr_t line = address & ~std::uintptr_t{63}; line < address + bytes; line += 64) {
#if defined(__x86_64__)
    asm volatile("prefetcht0 (%0)" : : "r"(line));
#elif defined(__aarch64__)
    asm volatile("prfm pldl1keep, [%0]" : : "r"(line));
#else
    __builtin_prefetch(reinterpret_cast<const void*>(line));
#endif
  }
}

}  // namespace lvq
