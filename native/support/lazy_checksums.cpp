#include "support/lazy_checksums.h"

#include <algorithm>
#include <bit>
#include <utility>

#include "simd/dispatch.h"
#include "support/types.h"

namespace lvq {
namespace {

constexpr std::size_t kPieceBytes = 4096;

#ifdef FUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION
constexpr bool kTrustsAnyChecksum = true;
#else
constexpr bool kTrustsAnyChecksum = false;
#endif

}  // namespace

bool has_checksum(const std::uint8_t* data, std::size_t bytes, std::uint32_t checksum) {
  return kernels().crc32c(0, data, bytes) == checksum || kTrustsAnyChecksum;
}

Pieces::Pieces(std::size_t row_count, std::size_t row_bytes)
    : rows(row_count),
      stride(row_bytes),
      shift(std::bit_width(std::max<std::size_t>(1, kPieceBytes / row_bytes)) - 1) {}

LazyChecksums::LazyChecksums(Pieces pieces, std::vector<std::uint32_t> checksums, RowCheck check)
    : pieces_(pieces),
      checksums_(std::move(checksums)),
      check_(std::move(check)),
      verified_(checksums_.size() / 64 + 1),
      unverified_(checksums_.size()) {}

void LazyChecksums::examine(const std::uint8_t* data, std::size_t piece) const {
  const std::size_t begin = piece << pieces_.shift;
  const std::size_t end = std::min(pieces_.rows, begin + pieces_.length());
  const std::size_t stride = pieces_.stride;
  if (!has_checksum(data + begin * stride, (end - begin) * stride, checksums_[piece])) {
    throw DamageError("a checksum does not match");
  }
  if (check_) check_(begin, end);
}

bool LazyChecksums::verify(const std::uint8_t* data, std::size_t row) {
  const std::lock_guard guard(mutex_);
  if (is_verified(row)) return false;
  const std::size_t piece = row >> pieces_.shift;
  try {
    examine(data, piece);
  } catch (const DamageError& error) {
    throw LateDamageError(error.what());
  }
  verified_[piece / 64].fetch_or(std::uint64_t{1} << (piece % 64), std::memory_order_release);
  return --unverified_ == 0;
}

}  // namespace lvq
