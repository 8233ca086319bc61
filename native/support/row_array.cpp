#include "support/row_array.h"

#include <algorithm>
#include <cstring>
#include <utility>

namespace lvq {
namespace {

// A mapped array can grow so many times over in place. Past that it is copied, and shares nothing.
constexpr std::size_t kMappedGrowth = 8;

}  // namespace

void RowArray::release() {
  if (mapping_.room != 0) {
    port::unmap(std::exchange(mapping_, {}));
  } else if (data_ != nullptr) {
    port::release_block(data_, bytes_);
  }
}

void RowArray::reserve(std::size_t rows) {
  if (rows * stride_ <= bytes_) return;
  if (const std::size_t bytes = round_up(rows * stride_, port::kMapGranule);
      bytes <= mapping_.room) {
    port::use_room(data_ + bytes_, bytes - bytes_);
    bytes_ = bytes;
    return;
  }
  const std::size_t bytes = port::block_size(rows * stride_);
  if (mapping_.room == 0) {
    data_ = port::grow_block(data_, bytes_, bytes);
  } else {
    std::uint8_t* own = port::grow_block(nullptr, 0, bytes);
    std::memcpy(own, data_, bytes_);
    release();
    data_ = own;
  }
  bytes_ = bytes;
}

void RowArray::map(int descriptor, std::uint64_t offset, std::size_t bytes, port::Reading reading) {
  // Under a limit, spare addresses would be taken from the application.
  const std::size_t room = port::has_address_limit() ? bytes : kMappedGrowth * bytes;
  mapping_ = port::map_file(descriptor, offset, bytes, room, reading);
  data_ = mapping_.start;
  bytes_ = bytes;
}

void RowArray::verify_lazily(std::unique_ptr<LazyChecksums> checksums) {
  checksums_ = std::move(checksums);
  pending_ = checksums_.get();
}

void RowArray::verify_piece(std::size_t index) const {
  if (checksums_->verify(data_, index)) pending_.store(nullptr, std::memory_order_release);
}

void RowArray::verify_range(std::size_t begin, std::size_t end) const {
  const LazyChecksums* checksums = pending_.load(std::memory_order_acquire);
  if (checksums == nullptr) return;
  const std::size_t step = checksums->pieces().length();
  for (std::size_t index = begin; index < end; index = (index | (step - 1)) + 1) verify(index);
}

void RowArray::read_ahead(std::size_t begin, std::size_t end) const {
  const std::size_t from = begin * stride_ / port::kMapGranule * port::kMapGranule;
  const std::size_t to = std::min(end * stride_, bytes_);
  if (mapping_.room != 0 && from < to) port::read_ahead(data_ + from, to - from);
}

}  // namespace lvq
