// Every level that can run here against the scalar kernels, and those against their definitions.
#include <algorithm>
#include <cmath>

#include "port/cpu.h"
#include "simd/dispatch.h"
#include "support.h"

namespace lvq {

extern const Kernels kEmulatedKernels;
extern const Kernels kEmulatedAvxVnniKernels;

namespace {

constexpr std::size_t kRows = 7;
const std::vector<std::uint32_t> kOrder = {3, 0, 6, 6, 1};

bool close(double a, double b, double scale) { return std::abs(a - b) <= 1e-4 * scale; }

int code_at(const std::uint8_t* row, int bits, std::size_t j) {
  if (bits == 4) return row[j / 128 * 64 + j % 64] >> (j / 64 % 2 * 4) & 15;
  return row[j];
}

// The first row and the query are at their extremes when `extreme` is not 0, to expose saturation.
void check_integer_dots(const Kernels& level, std::size_t dim, int extreme, Random& random) {
  const std::size_t width = padded_width(dim);
  std::vector<std::int8_t> query(width);
  for (std::size_t j = 0; j < dim; ++j) {
    query[j] = static_cast<std::int8_t>(extreme != 0 ? extreme : int(random.below(255)) - 127);
  }
  for (const int bits : {4, 7, 8}) {
    const std::size_t bytes = bits < 7 ? width * bits / 8 : width;
    const std::size_t stride = bytes + 16;
    std::vector<std::uint8_t> rows(kRows * stride);
    for (std::size_t i = 0; i < rows.size(); ++i) {
      rows[i] = (i < stride ? 255 : random.below(256)) & (bits == 7 ? 127 : 255);
    }
    const IntegerDots dots = bits == 4 ? level.dots4 : bits == 7 ? level.dots7 : level.dots8;
    std::vector<std::int32_t> got(kOrder.size() + kSpareDots);
    dots(query.data(), {rows.data(), stride, bytes, kOrder.data(), kOrder.size(), 1, 4},
         got.data());
    for (std::size_t i = 0; i < kOrder.size(); ++i) {
      const std::uint8_t* row = &rows[kOrder[i] * stride];
      std::int64_t expected = 0;
      for (std::size_t j = 0; j < width; ++j) {
        expected += std::int64_t{code_at(row, bits, j)} * query[j];
      }
      CHECK(got[i] == expected);
    }
  }
}

void check_float_sums(const Kernels& level, std::size_t dim, Random& random) {
  const std::size_t width = round_up(dim, 16);
  const std::vector<float> a = random_floats(random, width);
  const std::vector<float> b = random_floats(random, width);
  double dot = 0, distance = 0;
  for (std::size_t j = 0; j < width; ++j) {
    dot += double{a[j]} * b[j];
    distance += double{a[j] - b[j]} * (a[j] - b[j]);
  }
  CHECK(close(pair_sum(level.float_dots, a.data(), b.data(), width), dot, std::sqrt(width)));
  CHECK(close(pair_sum(level.float_distances, a.data(), b.data(), width), distance, distance));
}

void check_decode(const Kernels& level, std::size_t dim, Random& random) {
  const std::size_t width = padded_width(dim);
  const std::vector<float> mean = random_floats(random, width);
  std::vector<std::uint8_t> codes(2 * width);
  for (std::uint8_t& code : codes) code = random.below(256);
  for (const auto& [first, second] : {std::pair(4, 0), {4, 4}, {4, 8}, {8, 0}, {8, 8}}) {
    const Decoding decoding{codes.data(), &codes[width], first,       second, -1.5F,
                            0.01F,        0.001F,        mean.data(), width};
    std::vector<float> got(width), expected(width);
    level.decode(decoding, got.data());
    kScalarKernels.decode(decoding, expected.data());
    for (std::size_t j = 0; j < width; ++j) CHECK(close(got[j], expected[j], 0.1));
  }
}

void check_two_level_dot(const Kernels& level, std::size_t dim, bool extreme, Random& random) {
  const std::size_t width = padded_width(dim);
  std::vector<std::uint8_t> codes(2 * width);
  for (std::uint8_t& code : codes) code = extreme ? 255 : random.below(256);
  std::vector<std::int16_t> query(width);
  double expected = 0, size = 0;
  for (std::size_t j = 0; j < width; ++j) {
    query[j] = static_cast<std::int16_t>(kWideLimit - (extreme ? 0 : random.below(2 * kWideLimit)));
    const double product = query[j] * (255.0 * code_at(codes.data(), 4, j) + codes[width + j]);
    expected += product;
    size += std::abs(product);
  }
  const float got = level.two_level_dot(query.data(), codes.data(), &codes[width], width);
  CHECK(close(got, expected, size / 10));
}

void check_rounding(const Kernels& level, std::size_t dim, Random& random) {
  const std::size_t width = padded_width(dim);
  const std::vector<float> x = random_floats(random, width);
  const std::vector<float> origin = random_floats(random, width);
  std::vector<std::int8_t> codes(width);
  for (const auto& [limit, zero] : {std::pair(127, 0), {63, 64}}) {
    const Rounded got =
        level.round_difference(x.data(), origin.data(), 0.5F, width, limit, zero, codes.data());
    double squared = 0;
    int sum = 0, largest = 0;
    for (std::size_t j = 0; j < width; ++j) {
      const double value = x[j] - 0.5 * origin[j];
      CHECK(std::abs(value - double{got.scale} * (codes[j] - zero)) <= 0.501 * got.scale);
      squared += value * value;
      sum += codes[j] - zero;
      largest = std::max(largest, std::abs(codes[j] - zero));
    }
    CHECK(got.sum == sum && largest == limit && close(got.squared_norm, squared, squared));
    CHECK(level.round_difference(x.data(), x.data(), 1, width, limit, zero, codes.data()).scale ==
          0);
  }
}

void check_insertion(const Kernels& level, std::size_t most, Random& random) {
  std::vector<std::uint64_t> got(most + 20, kLastKey);
  std::vector<std::uint64_t> expected = got;
  for (std::size_t size = 0; size < most;) {
    std::vector<std::uint64_t> keys(1 + random.below(11));
    for (std::uint64_t& key : keys) key = (1 + random.below(2000)) << 52 | random.below(3);
    level.insert_keys(got.data(), size, keys.data(), keys.size());
    for (const std::uint64_t key : keys) expected[size++] = key;
    std::sort(expected.begin(), expected.end());
    CHECK(got == expected);
  }
}

void check_gaps(const Kernels& level, Random& random) {
  for (std::size_t bits = 0; bits <= 32; ++bits) {
    std::vector<std::uint8_t> packed(kGaps * bits / 8 + 16);
    for (std::uint8_t& byte : packed) byte = random.below(256);
    const std::uint64_t first = bits % 2 == 0 ? 0 : 0xFFFFFF00;
    std::vector<std::uint32_t> got(kGaps);
    const std::uint64_t end = level.sum_gaps(packed.data(), bits, first, got.data());
    std::uint64_t next = first;
    for (std::size_t i = 0; i < kGaps; ++i, ++next) {
      for (std::size_t bit = 0, at = i * bits; bit < bits; ++bit, ++at) {
        next += std::uint64_t{packed[at / 8] >> (at % 8) & 1U} << bit;
      }
      CHECK(got[i] == static_cast<std::uint32_t>(next));
    }
    CHECK(end == next);
  }
}

void check_crc(const Kernels& level, Random& random) {
  CHECK(level.crc32c(0, reinterpret_cast<const std::uint8_t*>("123456789"), 9) == 0xe3069283);
  std::vector<std::uint8_t> data(100003);
  for (std::uint8_t& byte : data) byte = random.below(256);
  const std::uint32_t in_parts = level.crc32c(level.crc32c(0, data.data(), 13), &data[13], 99990);
  CHECK(in_parts == table_crc32c(0, data.data(), data.size()));
}

}  // namespace
}  // namespace lvq

int main() {
  std::vector<const lvq::Kernels*> levels = lvq::runnable_kernels();
#ifdef __x86_64__
  if (lvq::port::cpu_features().has_avx2) levels.push_back(&lvq::kEmulatedAvxVnniKernels);
#endif
#ifdef LVQ_EMULATE_AVX512
  levels.push_back(&lvq::kEmulatedKernels);
#endif
  for (const lvq::Kernels* level : levels) {
    lvq::Random random(1);
    for (const std::size_t dim : {1, 3, 97, 128, 129, 256, 384, 768, 1000, 1536, 32768}) {
      for (const int extreme : {0, 127, -127})
        lvq::check_integer_dots(*level, dim, extreme, random);
      lvq::check_float_sums(*level, dim, random);
      lvq::check_decode(*level, dim, random);
      for (const bool extreme : {false, true})
        lvq::check_two_level_dot(*level, dim, extreme, random);
      lvq::check_rounding(*level, dim, random);
    }
    lvq::check_insertion(*level, 600, random);
    lvq::check_gaps(*level, random);
    lvq::check_crc(*level, random);
    std::printf("%s agrees\n", level->name);
  }
}
