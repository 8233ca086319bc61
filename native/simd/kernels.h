// The arithmetic that depends on the instruction set, as a table chosen once per process.
//
// Each instruction set is one source file with its own compiler flags. Those files may include
// only headers whose functions have internal linkage: the linker would otherwise be free to keep
// a wide copy of an inline function for the whole program.
#pragma once

#include <cstddef>
#include <cstdint>

namespace lvq {

inline constexpr std::size_t kBlockBytes = 64;
inline constexpr std::size_t kGaps = 128;
inline constexpr int kWideLimit = 16383;
inline constexpr std::uint64_t kLastKey = 0x7fefffffffffffff;  // The largest double.

// Rows picked from an array. Kernels score the first `count` and read `bytes` of each, a multiple
// of kBlockBytes. Beside each they prefetch one whole row of
// rows[fetch_begin, fetch_end).
struct Picks {
  const std::uint8_t* base;
  std::size_t stride;
  std::size_t bytes;
  const std::uint32_t* rows;
  std::size_t count;
  std::size_t fetch_begin = 0;
  std::size_t fetch_end = 0;
};

// out[j] = mean[j] + base + step * first[j] + fine_step * second[j]. Four-bit codes are in the
// Turbo layout: byte i of a block holds dimension i in its low nibble and 64 + i in its high one.
struct Decoding {
  const std::uint8_t* first;
  const std::uint8_t* second;
  int first_bits;   // 4 or 8
  int second_bits;  // 0, 4 or 8
  float base;
  float step;
  float fine_step;
  const float* mean;
  std::size_t width;  // A multiple of 128.
};

// Describes v[j] ~ scale * (code[j] - zero).
struct Rounded {
  float scale;
  float squared_norm;  // Of v itself.
  std::int32_t sum;    // Of code[j] - zero.
};

// `out` has room for kSpareDots results more than are asked for, which may be overwritten.
inline constexpr std::size_t kSpareDots = 3;
using IntegerDots = void (*)(const std::int8_t* query, const Picks& picks, std::int32_t* out);
using FloatSums = void (*)(const float* query, const Picks& picks, float* out);

// Integer results are the same at every level; float results differ by rounding alone.
struct Kernels {
  const char* name;
  IntegerDots dots4;  // Turbo nibbles; the query has 2 * bytes entries in [-127, 127].
  IntegerDots dots7;  // Bytes up to 127, which AVX2 multiplies twice as fast as full ones.
  IntegerDots dots8;
  FloatSums float_dots;
  FloatSums float_distances;  // Squared Euclidean.
  void (*decode)(const Decoding& codes, float* out);
  // The sum of query[j] * (255 * first[j] + second[j]) over four- and eight-bit codes. The query is
  // within kWideLimit.
  float (*two_level_dot)(const std::int16_t* query, const std::uint8_t* first,
                         const std::uint8_t* second, std::size_t width);
  // Rounds v = x - weight * origin to codes in [zero - limit, zero + limit]. width % 64 == 0.
  Rounded (*round_difference)(const float* x, const float* origin, float weight, std::size_t width,
                              int limit, int zero, std::int8_t* codes);
  // Inserts `count` keys among `size` sorted ones. Those are followed by kLastKey in every place up
  // to size + count + 8. Keys are below it, and are normal numbers when read as doubles.
  void (*insert_keys)(std::uint64_t* sorted, std::size_t size, const std::uint64_t* keys,
                      std::size_t count);
  // Reads kGaps numbers of `bits` bits each, lowest bits first, and up to 16 bytes past them. Each
  // is how many values the next output skips, counting from `first`. Gives the last output plus
  // one, which does not wrap as the outputs may.
  std::uint64_t (*sum_gaps)(const std::uint8_t* packed, std::size_t bits, std::uint64_t first,
                            std::uint32_t* out);
  // Extends a CRC-32C; start from 0.
  std::uint32_t (*crc32c)(std::uint32_t crc, const std::uint8_t* data, std::size_t bytes);
};

// Defined only where the build's architecture has them.
extern const Kernels kScalarKernels;
extern const Kernels kAvx2Kernels;
extern const Kernels kAvxVnniKernels;
extern const Kernels kAvx512Kernels;
extern const Kernels kNeonKernels;
extern const Kernels kNeonDotKernels;

// What several levels share.
std::uint32_t table_crc32c(std::uint32_t crc, const std::uint8_t* data, std::size_t bytes);
void avx2_float_dots(const float* query, const Picks& picks, float* out);
void avx2_float_distances(const float* query, const Picks& picks, float* out);
void avx2_decode(const Decoding& codes, float* out);
float avx2_two_level_dot(const std::int16_t* query, const std::uint8_t* first,
                         const std::uint8_t* second, std::size_t width);
Rounded avx2_round_difference(const float* x, const float* origin, float weight, std::size_t width,
                              int limit, int zero, std::int8_t* codes);
void avx2_insert_keys(std::uint64_t* sorted, std::size_t size, const std::uint64_t* keys,
                      std::size_t count);
std::uint64_t scalar_sum_gaps(const std::uint8_t* packed, std::size_t bits, std::uint64_t first,
                              std::uint32_t* out);
std::uint64_t avx2_sum_gaps(const std::uint8_t* packed, std::size_t bits, std::uint64_t first,
                            std::uint32_t* out);
std::uint32_t sse42_crc32c(std::uint32_t crc, const std::uint8_t* data, std::size_t bytes);

}  // namespace lvq
