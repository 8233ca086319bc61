#include "port/cpu.h"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace lvq::port {

#if defined(__x86_64__)
// Not __builtin_cpu_supports, whose table some toolchains' run-time libraries lack.
CpuFeatures cpu_features() {
  const auto has_all = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a = 0, b = 0, c = 0, d = 0;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return {};
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return {};
  // The registers that the system saves. macOS lists AVX-512's only once a thread has used them.
  constexpr unsigned kYmm = 0x06, kZmm = 0xE6;
  unsigned saved = 0;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  const bool has_avx2 = has_all(saved, kYmm) && has_all(b, bit_AVX2);
  const bool has_avx512 = has_avx2 && has_all(saved, kZmm) && has_all(c, bit_AVX512VNNI) &&
                          has_all(b, bit_AVX512F | bit_AVX512BW | bit_AVX512VL);
  constexpr unsigned kAvxVnni = 1U << 4;
  const bool has_more = a >= 1 && __get_cpuid_count(7, 1, &a, &b, &c, &d);
  return {.has_avx2 = has_avx2,
          .has_avx_vnni = has_avx2 && has_more && has_all(a, kAvxVnni),
          .has_avx512 = has_avx512};
}
#elif defined(__aarch64__) && defined(__linux__)
CpuFeatures cpu_features() {
  return {.has_arm_dot_product = (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0};
}
#elif defined(__aarch64__) && defined(__APPLE__)
CpuFeatures cpu_features() { return {.has_arm_dot_product = true}; }  // As every such Mac has.
#else
CpuFeatures cpu_features() { return {}; }
#endif

}  // namespace lvq::port
