#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

namespace lvq {

// Zero-filled rows of a fixed size, starting on a cache line. On Linux, spare capacity costs no
// memory, growth moves pages instead of copying them, and large arrays ask for huge pages.
class RowArray {
 public:
  explicit RowArray(std::size_t stride) : stride_(stride) {}
  RowArray(const RowArray&) = delete;
  RowArray& operator=(const RowArray&) = delete;
  ~RowArray();

  // Keeps the contents but may move them: no other thread may be using the array.
  void reserve(std::size_t rows);

  [[nodiscard]] std::size_t stride() const { return stride_; }

  template <typename T = std::uint8_t>
  [[nodiscard]] T* row(std::size_t index) const {
    return reinterpret_cast<T*>(data_ + index * stride_);
  }

 private:
  std::size_t stride_;
  std::uint8_t* data_ = nullptr;
  std::size_t bytes_ = 0;
};

// One integer or enum per row, which one thread may read while another writes it.
template <typename T>
class AtomicArray {
 public:
  void reserve(std::size_t count) { rows_.reserve(count); }

  [[nodiscard]] std::atomic_ref<T> at(std::size_t index) const {
    return std::atomic_ref<T>(rows_.row<T>(0)[index]);
  }
  [[nodiscard]] T get(std::size_t index) const { return at(index).load(std::memory_order_acquire); }
  void set(std::size_t index, T value) { at(index).store(value, std::memory_order_release); }

  // For bulk reads and writes, while nothing else writes.
  [[nodiscard]] T* data() const { return rows_.row<T>(0); }

 private:
  RowArray rows_{sizeof(T)};
};

}  // namespace lvq
