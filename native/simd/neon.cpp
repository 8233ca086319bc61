// NEON as every 64-bit ARM processor has it.
#include "simd/neon_loops.h"

namespace lvq {
namespace {

// Two products reach 2 * 128 * 127, which fits int16.
int32x4_t add_products(int32x4_t sum, int8x16_t codes, int8x16_t query) {
  const int16x8_t low = vmull_s8(vget_low_s8(codes), vget_low_s8(query));
  return vpadalq_s16(sum, vmlal_high_s8(low, codes, query));
}

}  // namespace

const Kernels kNeonKernels = neon_kernels<add_products>("neon", table_crc32c);

}  // namespace lvq
