#include "support/row_array.h"

#include "port/system.h"

namespace lvq {

RowArray::~RowArray() {
  if (data_ != nullptr) port::release_block(data_, bytes_);
}

void RowArray::reserve(std::size_t rows) {
  if (rows * stride_ <= bytes_) return;
  const std::size_t bytes = port::block_size(rows * stride_);
  data_ = port::grow_block(data_, bytes_, bytes);
  bytes_ = bytes;
}

}  // namespace lvq
