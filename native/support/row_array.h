#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>

#include "port/system.h"
#include "support/lazy_checksums.h"
#include "support/types.h"

namespace lvq {

// Zero-filled rows of a fixed size, starting on a cache line. Spare capacity costs no
// memory. On Linux, growth moves pages instead of copying them, and large arrays ask for huge
// pages.
//
// The first rows may be a file's own pages, shared with other processes until they are written to.
// They may also be verified lazily: row() and the verify calls can then throw LateDamageError.
class RowArray {
 public:
  explicit RowArray(std::size_t stride) : stride_(stride) {}
  RowArray(const RowArray&) = delete;
  RowArray& operator=(const RowArray&) = delete;
  ~RowArray() { release(); }

  // Keeps the contents but may move them: no other thread may be using the array.
  void reserve(std::size_t rows);

  // Makes an empty array begin with part of a file. Both numbers are multiples of kMapGranule.
  void map(int descriptor, std::uint64_t offset, std::size_t bytes, port::Reading reading);

  void verify_lazily(std::unique_ptr<LazyChecksums> checksums);

  [[nodiscard]] std::size_t stride() const { return stride_; }

  template <typename T = std::uint8_t>
  [[nodiscard]] T* row(std::size_t index) const {
    verify(index);
    return unverified<T>(index);
  }

  // For prefetching, and for rows that have just been verified.
  template <typename T = std::uint8_t>
  [[nodiscard]] T* unverified(std::size_t index) const {
    return reinterpret_cast<T*>(data_ + index * stride_);
  }

  void verify(std::size_t index) const {
    const LazyChecksums* checksums = pending_.load(std::memory_order_acquire);
    if (checksums != nullptr && !checksums->is_verified(index)) [[unlikely]] {
      verify_piece(index);
    }
  }

  void verify(std::span<const Slot> slots) const {
    const LazyChecksums* checksums = pending_.load(std::memory_order_acquire);
    if (checksums == nullptr) return;
    for (const Slot slot : slots) {
      if (!checksums->is_verified(slot)) [[unlikely]] {
        verify_piece(slot);
      }
    }
  }

  void verify_range(std::size_t begin, std::size_t end) const;

  // Asks for mapped rows to be read from disk, ahead of a pass over them.
  void read_ahead(std::size_t begin, std::size_t end) const;

 private:
  void verify_piece(std::size_t index) const;
  void release();

  std::size_t stride_;
  std::uint8_t* data_ = nullptr;
  mutable std::atomic<const LazyChecksums*> pending_{
      nullptr};  // checksums_, until all of it is verified.
  std::unique_ptr<LazyChecksums> checksums_;
  std::size_t bytes_ = 0;
  port::Mapping mapping_;  // Its room is 0 unless the array is mapped.
};

// One integer or enum per row, which one thread may read while another writes it. Never lazily
// verified.
template <typename T>
class AtomicArray {
 public:
  void reserve(std::size_t count) { rows_.reserve(count); }

  [[nodiscard]] std::atomic_ref<T> at(std::size_t index) const {
    return std::atomic_ref<T>(data()[index]);
  }
  [[nodiscard]] T get(std::size_t index) const { return at(index).load(std::memory_order_acquire); }
  void set(std::size_t index, T value) { at(index).store(value, std::memory_order_release); }

  // For bulk reads and writes, while nothing else writes.
  [[nodiscard]] T* data() const { return rows_.unverified<T>(0); }

 private:
  RowArray rows_{sizeof(T)};
};

// Of the first `size`. Byte-wide sums vectorise far better than std::count's.
template <typename T>
std::size_t count_of(const AtomicArray<T>& array, std::size_t size, T value) {
  constexpr std::size_t kRun = 240;
  const T* values = array.data();
  std::size_t count = 0;
  for (std::size_t start = 0; start < size; start += kRun) {
    std::uint8_t part = 0;
    const std::size_t end = std::min(size, start + kRun);
    for (std::size_t i = start; i < end; ++i) part += values[i] == value ? 1 : 0;
    count += part;
  }
  return count;
}

}  // namespace lvq
