// NEON with the dot-product instructions of ARMv8.2.
#include "simd/neon_loops.h"

namespace lvq {
namespace {

int32x4_t add_products(int32x4_t sum, int8x16_t codes, int8x16_t query) {
  return vdotq_s32(sum, codes, query);
}

}  // namespace

const Kernels kNeonDotKernels = neon_kernels<add_products>("neon-dot");

}  // namespace lvq
