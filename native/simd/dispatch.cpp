#include "simd/dispatch.h"

#include <cstdlib>
#include <string>

#include "port/cpu.h"
#include "support/types.h"

namespace lvq {
namespace {

const Kernels& choose() {
  const std::vector<const Kernels*> levels = runnable_kernels();
  const char* forced = std::getenv("LVQSTORE_SIMD");
  if (forced == nullptr || *forced == '\0') return *levels.back();
  std::string names;
  for (const Kernels* level : levels) {
    if (std::string(forced) == level->name) return *level;
    names += (names.empty() ? "" : ", ") + std::string(level->name);
  }
  throw ArgumentError("LVQSTORE_SIMD is '" + std::string(forced) + "', but this processor runs " +
                      names);
}

}  // namespace

std::vector<const Kernels*> runnable_kernels() {
  std::vector<const Kernels*> levels{&kScalarKernels};
#if defined(__x86_64__)
  const port::CpuFeatures cpu = port::cpu_features();
  if (cpu.has_avx2) levels.push_back(&kAvx2Kernels);
  if (cpu.has_avx_vnni) levels.push_back(&kAvxVnniKernels);
  if (cpu.has_avx512) levels.push_back(&kAvx512Kernels);
#elif defined(__aarch64__)
  levels.push_back(&kNeonKernels);
  if (port::cpu_features().has_arm_dot_product) levels.push_back(&kNeonDotKernels);
#endif
  return levels;
}

const Kernels& kernels() {
  static const Kernels& chosen = choose();
  return chosen;
}

}  // namespace lvq
