// Checksummed runs of bytes, of which a snapshot is made.
//
// A section is cut into pieces of kPieceBytes (the last may be shorter), and each piece is followed
// by its CRC-32C. Pieces are read and checked in parallel, straight into their final place.
#pragma once

#include <cstddef>
#include <cstdint>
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
};

// These borrow an open descriptor.
class FileSink final : public Sink {
 public:
  explicit FileSink(int descriptor) : descriptor_(descriptor) {}
  void write(const void* data, std::size_t bytes) override;

 private:
  int descriptor_;
};

class FileSource final : public Source {
 public:
  explicit FileSource(int descriptor) : descriptor_(descriptor) {}
  [[nodiscard]] std::uint64_t size() const override;
  void read(std::uint64_t offset, void* data, std::size_t bytes) const override;

 private:
  int descriptor_;
};

struct MemoryFile final : Sink, Source {
  void write(const void* data, std::size_t count) override;
  [[nodiscard]] std::uint64_t size() const override { return bytes.size(); }
  void read(std::uint64_t offset, void* data, std::size_t count) const override;

  std::vector<std::uint8_t> bytes;
};

class SectionWriter {
 public:
  explicit SectionWriter(Sink& sink) : sink_(sink) {}

  void append(const void* data, std::size_t bytes);
  void end_section();

  void section(const void* data, std::size_t bytes) {
    append(data, bytes);
    end_section();
  }

 private:
  Sink& sink_;
  std::vector<std::uint8_t> piece_;
};

// Throws DamageError for a short file or a wrong checksum.
class SectionReader {
 public:
  SectionReader(const Source& source, std::size_t threads)
      : source_(source), size_(source.size()), threads_(threads) {}

  // Call before allocating for sizes that the file states.
  void require(std::uint64_t bytes) const;

  void section(void* data, std::size_t bytes);

  template <typename T>
  std::vector<T> array(std::size_t count) {
    require(count * sizeof(T));
    std::vector<T> values(count);
    section(values.data(), count * sizeof(T));
    return values;
  }

  [[nodiscard]] bool at_end() const { return offset_ == size_; }

 private:
  const Source& source_;
  std::uint64_t size_;
  std::size_t threads_;
  std::uint64_t offset_ = 0;
};

}  // namespace lvq
