#include "quantize/int8_codec.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstring>

#include "quantize/exact_codec.h"

namespace lvq {
namespace {

constexpr std::size_t kOutliers = 4;
constexpr std::uint8_t kKind = 4;  // In the second byte, where pack_exactly never writes it.
constexpr double kLargestCode = 127;

struct Header {
  std::array<std::uint8_t, 4> mark;
  float scale;  // The magnitude that the largest code stands for.
  std::array<std::uint16_t, kOutliers> places;
  std::array<float, kOutliers> outliers;
};
static_assert(sizeof(Header) == 32);

// The places of the values of greatest magnitude, the greatest first.
std::array<std::uint16_t, kOutliers + 1> largest_places(std::span<const float> vector) {
  std::array<std::uint16_t, kOutliers + 1> places{};
  std::array<float, kOutliers + 1> magnitudes{};
  magnitudes.fill(-1);
  for (std::size_t j = 0; j < vector.size(); ++j) {
    const float magnitude = std::abs(vector[j]);
    if (magnitude <= magnitudes.back()) continue;
    std::size_t rank = kOutliers;
    for (; rank > 0 && magnitude > magnitudes[rank - 1]; --rank) {
      magnitudes[rank] = magnitudes[rank - 1];
      places[rank] = places[rank - 1];
    }
    magnitudes[rank] = magnitude;
    places[rank] = static_cast<std::uint16_t>(j);
  }
  return places;
}

}  // namespace

void pack_int8(std::span<const float> vector, std::vector<std::uint8_t>& out) {
  const std::size_t size = sizeof(Header) + vector.size();
  if (size >= vector.size_bytes()) return pack_exactly(vector, out);
  const auto places = largest_places(vector);
  Header header{{0, kKind, 0, 0}, std::abs(vector[places.back()]), {}, {}};
  for (std::size_t i = 0; i < kOutliers; ++i) {
    header.places[i] = places[i];
    header.outliers[i] = vector[places[i]];
  }
  out.resize(size);
  std::memcpy(out.data(), &header, sizeof(header));
  const double gain = header.scale == 0 ? 0 : kLargestCode / header.scale;
  std::uint8_t* codes = &out[sizeof(header)];
  for (std::size_t j = 0; j < vector.size(); ++j) {
    const double level = std::clamp(vector[j] * gain, -kLargestCode, kLargestCode);
    // Shifted positive, so that truncation rounds to nearest.
    codes[j] = static_cast<std::uint8_t>(static_cast<int>(level + 128.5) - 128);
  }
}

bool unpack_vector(std::span<const std::uint8_t> packed, std::span<float> out) {
  if (packed.size() == out.size_bytes() || packed.size() < 2 || packed[1] != kKind) {
    return unpack_exactly(packed, out);
  }
  if (packed.size() != sizeof(Header) + out.size()) return false;
  Header header{};
  std::memcpy(&header, packed.data(), sizeof(header));
  const double step = header.scale / kLargestCode;
  const std::uint8_t* codes = &packed[sizeof(header)];
  for (std::size_t j = 0; j < out.size(); ++j) {
    out[j] = static_cast<float>(std::bit_cast<std::int8_t>(codes[j]) * step);
  }
  for (std::size_t i = 0; i < kOutliers; ++i) {
    if (header.places[i] >= out.size()) return false;
    out[header.places[i]] = header.outliers[i];
  }
  return true;
}

}  // namespace lvq
