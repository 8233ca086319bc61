// Snapshots of small indexes of every kind.
//
//   snapshot_test             round trips, and damage to every byte
//   snapshot_test write DIR   writes them, for another processor or as seeds for the fuzzer
//   snapshot_test read DIR    checks that they answer as ones built here do
#include <filesystem>
#include <fstream>
#include <iterator>
#include <string>
#include <tuple>

#include "quantize/principal.h"
#include "support.h"

namespace lvq {
namespace {

constexpr std::size_t kCount = 30;
constexpr std::size_t kLinked = 27;
constexpr std::size_t kDeleted = 4;
constexpr int kKinds = 8;  // The last but one has no graph, and the last has a guide.

std::vector<float> sample_vectors(std::size_t dim) {
  Random random(5);
  std::vector<float> vectors = random_floats(random, kCount * dim);
  std::copy_n(&vectors[dim], dim, vectors.begin());  // A twin.
  return vectors;
}

MemoryFile sample(int kind) {
  const Encoding encodings[kKinds] = {{4, 8}, {4, 4},  {4, 0}, {8, 0},
                                      {8, 8}, {32, 0}, {4, 8}, {4, 8}};
  const std::size_t dim = kind == 7 ? 512 : 9;
  const auto metric = kind == 7 ? Metric::kDot : kind % 2 == 0 ? Metric::kCosine : Metric::kL2;
  Index index(Options{dim, metric, encodings[kind], 2, 8, 16, kind == 6 ? 1000U : 0U}, 1);
  if (kind == 7) {
    Random random(1);
    const std::vector<float> narrow = narrow_vectors(random, kLeastGuideSample, dim);
    index.train({narrow.data(), kLeastGuideSample, dim});
    CHECK(index.stats().components != 0);
  }
  const std::vector<float> vectors = sample_vectors(dim);
  add(index, std::span(vectors).first(kLinked * dim), id_range(0, kLinked));
  append(index, std::span(vectors).subspan(kLinked * dim), id_range(kLinked, kCount - kLinked));
  index.publish(nullptr, {}, id_range(2, 1), {});
  index.consolidate(no_poll);
  index.publish(nullptr, {}, id_range(0, kDeleted), {7, 8});
  return snapshot_of(index, "notes");
}

void check_answers(const MemoryFile& file, Loading loading) {
  Snapshot snapshot = read_snapshot(file, loading, 2);
  CHECK(snapshot.attachments.at("ids")->size == (kCount - 1) * sizeof(Id));
  CHECK(snapshot.notes == "notes" && snapshot.stamp == (Stamp{7, 8}));
  const Index index(std::move(snapshot), 1);
  index.check();
  CHECK(index.stats().live == kCount - kDeleted);
  const std::size_t dim = index.options().dim;
  const std::vector<float> vectors = sample_vectors(dim);
  for (std::size_t i = kDeleted; i < kCount; ++i) {
    CHECK(nearest(index, &vectors[i * dim], 1, 16)[0] == static_cast<Id>(i));
  }
}

// Saving reads every row.
bool is_refused(const MemoryFile& file, Loading loading) {
  try {
    Snapshot snapshot = read_snapshot(file, loading, 1);
    if (loading == Loading::kWhole) return false;
    for (const auto& [name, attachment] : snapshot.attachments) {
      std::ignore = attachment->read(0, attachment->size);
    }
    Index index(std::move(snapshot), 1);
    snapshot_of(index);
  } catch (const DamageError&) {
    return true;
  }
  return false;
}

bool is_refused(const MemoryFile& file) {
  return is_refused(file, Loading::kWhole) && is_refused(file, Loading::kMapped);
}

// Whatever a search or an insertion reads has been verified: it throws, or gives the sound result.
void check_first_use(MemoryFile file) {
  const auto results = [&] {
    Index index(read_snapshot(file, Loading::kMapped, 1), 1);
    const std::size_t dim = index.options().dim;
    std::vector<float> vectors = sample_vectors(dim);
    std::vector<Id> ids(kCount);
    std::vector<float> scores(kCount);
    std::vector<std::pair<std::vector<Id>, std::vector<float>>> found;
    for (const std::size_t window : {4, 0, 4}) {
      index.search({&vectors[9 * dim], 1, dim}, {5, window, 0, 0, std::nullopt}, {}, 1, ids.data(),
                   scores.data());
      found.emplace_back(ids, scores);
      vectors[9 * dim] += 0.5F;
      add(index, std::span(vectors).subspan(9 * dim, dim),
          id_range(static_cast<Id>(found.size()), 1));
    }
    return found;
  };
  const auto sound = results();
  for (std::size_t at = 0; at < file.bytes.size(); at += 31 + at / 10000 * 400) {
    file.bytes[at] ^= 0x40;
    try {
      CHECK(results() == sound);
    } catch (const DamageError&) {
      CHECK(is_refused(file));
    }
    file.bytes[at] ^= 0x40;
  }
}

void check_damage(MemoryFile file) {
  for (std::size_t at = 0; at < file.bytes.size(); at += at < 200 ? 1 : 7 + at / 10000 * 100) {
    file.bytes[at] ^= 0x10;
    CHECK(is_refused(file));
    file.bytes[at] ^= 0x10;
  }
  file.bytes.push_back(0);
  CHECK(is_refused(file));
  for (std::size_t size = file.bytes.size() - 2; size > 0;
       size -= std::min<std::size_t>(size, 97)) {
    file.bytes.resize(size);
    CHECK(is_refused(file));
  }
}

}  // namespace
}  // namespace lvq

int main(int argc, char** argv) {
  const std::string mode = argc == 3 ? argv[1] : "";
  for (int kind = 0; kind < lvq::kKinds; ++kind) {
    lvq::MemoryFile file = lvq::sample(kind);
    const auto path = std::filesystem::path(argv[argc - 1]) / std::to_string(kind);
    if (mode == "write") {
      std::filesystem::create_directories(path.parent_path());
      std::ofstream out(path, std::ios::binary);
      std::copy(file.bytes.begin(), file.bytes.end(), std::ostreambuf_iterator<char>(out));
    } else if (mode == "read") {
      std::ifstream in(path, std::ios::binary);
      file.bytes.assign(std::istreambuf_iterator<char>(in), {});
    } else {
      lvq::check_damage(file);
      lvq::check_first_use(file);
    }
    lvq::check_answers(file, lvq::Loading::kWhole);
    lvq::check_answers(file, lvq::Loading::kMapped);
  }
}
