#include "quantize/lvq_codec.h"

#include <algorithm>
#include <vector>

namespace lvq {
namespace {

float top_level(int bits) { return static_cast<float>((1 << bits) - 1); }

// Rounds each value to the nearest of 2^bits levels, giving the codes in dimension order.
void quantize(std::span<const float> values, Grid grid, int bits, std::uint8_t* codes) {
  const float top = top_level(bits);
  const float gain = grid.step > 1e-36F ? 1 / grid.step : 0;
  for (std::size_t j = 0; j < values.size(); ++j) {
    const float level = std::min(top, std::max(0.0F, (values[j] - grid.low) * gain + 0.5F));
    codes[j] = static_cast<std::uint8_t>(level);
  }
}

void pack(const std::vector<std::uint8_t>& codes, int bits, std::uint8_t* out) {
  if (bits == 8) {
    std::copy(codes.begin(), codes.end(), out);
    return;
  }
  for (std::size_t start = 0; start < codes.size(); start += 128, out += 64) {
    for (std::size_t i = 0; i < 64; ++i) out[i] = codes[start + i] | codes[start + 64 + i] << 4;
  }
}

}  // namespace

Grid encode_levels(std::span<const float> residual, Encoding encoding, std::uint8_t* first,
                   std::uint8_t* second, float* coarse) {
  float low = residual[0];
  float high = low;
  for (const float value : residual) {
    low = std::min(low, value);
    high = std::max(high, value);
  }
  const Grid grid{low, (high - low) / top_level(encoding.first_bits)};
  std::vector<std::uint8_t> codes(padded_width(residual.size()));
  quantize(residual, grid, encoding.first_bits, codes.data());
  pack(codes, encoding.first_bits, first);
  for (std::size_t j = 0; j < residual.size(); ++j) {
    coarse[j] = grid.low + grid.step * static_cast<float>(codes[j]);
  }
  if (encoding.second_bits != 0) {
    std::vector<float> rest(residual.size());
    for (std::size_t j = 0; j < rest.size(); ++j) rest[j] = residual[j] - coarse[j];
    const Grid fine{-grid.step / 2, grid.step / top_level(encoding.second_bits)};
    quantize(rest, fine, encoding.second_bits, codes.data());
    pack(codes, encoding.second_bits, second);
  }
  return grid;
}

double first_level_error(std::span<const float> sample, std::size_t dim, Encoding encoding,
                         const Means& means) {
  const std::size_t width = padded_width(dim);
  std::vector<float> residual(dim);
  std::vector<float> coarse(dim);
  std::vector<std::uint8_t> codes(width);
  double total = 0;
  for (std::size_t at = 0; at < sample.size(); at += width) {
    const float* centre = means.centre(means.nearest(&sample[at]));
    for (std::size_t j = 0; j < dim; ++j) residual[j] = sample[at + j] - centre[j];
    encode_levels(residual, {encoding.first_bits, 0}, codes.data(), nullptr, coarse.data());
    for (std::size_t j = 0; j < dim; ++j) {
      total += double{residual[j] - coarse[j]} * (residual[j] - coarse[j]);
    }
  }
  return total * static_cast<double>(width) / static_cast<double>(sample.size());
}

}  // namespace lvq
