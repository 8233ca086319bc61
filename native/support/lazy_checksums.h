// Verifies rows that came from a file, a piece at a time, before their first use.
//
// Verifying in the background instead would read the whole file, in every process.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <mutex>
#include <vector>

namespace lvq {

// How rows are cut into pieces that each have a checksum: a power of two of them, up to 4 KiB.
struct Pieces {
  Pieces(std::size_t row_count, std::size_t row_bytes);

  [[nodiscard]] std::size_t count() const { return (rows + length() - 1) >> shift; }
  [[nodiscard]] std::size_t length() const { return std::size_t{1} << shift; }  // In rows.

  std::size_t rows;
  std::size_t stride;
  unsigned shift;
};

// Throws DamageError if the rows [begin, end), though their checksum is right, are unsafe to use.
using RowCheck = std::function<void(std::size_t begin, std::size_t end)>;

// Thread-safe. A piece must be verified before it is written to. One that fails, fails every time.
class LazyChecksums {
 public:
  // `check` may be empty.
  LazyChecksums(Pieces pieces, std::vector<std::uint32_t> checksums, RowCheck check);

  [[nodiscard]] const Pieces& pieces() const { return pieces_; }

  // Rows past the file's count as verified.
  [[nodiscard]] bool is_verified(std::size_t row) const {
    const std::size_t piece = row >> pieces_.shift;
    return piece >= checksums_.size() ||
           (verified_[piece / 64].load(std::memory_order_acquire) >> (piece % 64) & 1) != 0;
  }

  // Verifies the row's piece of `data`, or throws LateDamageError. True once no piece is left.
  bool verify(const std::uint8_t* data, std::size_t row);

  // Throws DamageError for a damaged piece, and remembers nothing.
  void examine(const std::uint8_t* data, std::size_t piece) const;

 private:
  Pieces pieces_;
  std::vector<std::uint32_t> checksums_;
  RowCheck check_;
  std::vector<std::atomic<std::uint64_t>> verified_;
  std::mutex mutex_;  // So that no thread reads a piece that another has verified and is changing.
  std::size_t unverified_;
};

// Always true in the fuzzer's build, so that mutations reach the parser.
[[nodiscard]] bool has_checksum(const std::uint8_t* data, std::size_t bytes,
                                std::uint32_t checksum);

}  // namespace lvq
