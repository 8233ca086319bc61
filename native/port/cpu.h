// Which instructions this processor has, and its operating system allows.
#pragma once

namespace lvq::port {

struct CpuFeatures {
  bool has_avx2 = false;  // With FMA.
  bool has_avx_vnni = false;
  bool has_avx512 = false;  // F, BW, VL and VNNI.
  bool has_arm_dot_product = false;
};

[[nodiscard]] CpuFeatures cpu_features();

}  // namespace lvq::port
