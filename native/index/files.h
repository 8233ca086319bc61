// Where snapshots are written to and read from.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

namespace lvq {

// Both throw std::system_error when the file system fails.
class Sink {
 public:
  virtual ~Sink() = default;
  virtual void write(const void* data, std::size_t bytes) = 0;
};

class Source {
 public:
  virtual ~Source() = default;
  [[nodiscard]] virtual std::uint64_t size() const = 0;
  // Thread-safe. Throws DamageError past the end.
  virtual void read(std::uint64_t offset, void* data, std::size_t bytes) const = 0;
  // Of a file that can be mapped.
  [[nodiscard]] virtual std::optional<int> descriptor() const { return std::nullopt; }
};

// These borrow an open descriptor.
class FileSink final : public Sink {
 public:
  explicit FileSink(int descriptor) : descriptor_(descriptor) {}
  void write(const void* data, std::size_t bytes) override;

 private:
  int descriptor_;
  std::size_t unsent_ = 0;
};

class FileSource final : public Source {
 public:
  explicit FileSource(int descriptor) : descriptor_(descriptor) {}
  [[nodiscard]] std::uint64_t size() const override;
  void read(std::uint64_t offset, void* data, std::size_t bytes) const override;
  [[nodiscard]] std::optional<int> descriptor() const override { return descriptor_; }

 private:
  int descriptor_;
};

struct MemoryFile final : Sink, Source {
  void write(const void* data, std::size_t count) override;
  [[nodiscard]] std::uint64_t size() const override { return bytes.size(); }
  void read(std::uint64_t offset, void* data, std::size_t count) const override;

  std::vector<std::uint8_t> bytes;
};

}  // namespace lvq
