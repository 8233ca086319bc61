// NEON with the dot-product instructions of ARMv8.2, which also has those for CRC-32C.
#include <arm_acle.h>

#include "simd/neon_loops.h"

namespace lvq {
namespace {

int32x4_t add_products(int32x4_t sum, int8x16_t codes, int8x16_t query) {
  return vdotq_s32(sum, codes, query);
}

std::uint32_t crc32c(std::uint32_t crc, const std::uint8_t* data, std::size_t bytes) {
  crc = ~crc;
  for (; bytes >= 8; data += 8, bytes -= 8) {
    std::uint64_t word = 0;
    __builtin_memcpy(&word, data, 8);
    crc = __crc32cd(crc, word);
  }
  for (; bytes > 0; ++data, --bytes) crc = __crc32cb(crc, *data);
  return ~crc;
}

}  // namespace

const Kernels kNeonDotKernels = neon_kernels<add_products>("neon-dot", crc32c);

}  // namespace lvq
