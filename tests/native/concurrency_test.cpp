// Appends, links, deletes, searches, consolidations and snapshots at once, for the sanitizers.
// An argument multiplies the length of the run.
#include <algorithm>
#include <atomic>
#include <set>
#include <thread>

#include "quantize/principal.h"
#include "support.h"

namespace lvq {
namespace {

constexpr std::size_t kKept = 40;  // Ids that are replaced over and over, but never deleted.

void churn(Index& index, Id first, int rounds) {
  const std::size_t dim = index.options().dim;
  Random random(first);
  for (int round = 0; round < rounds; ++round) {
    const std::size_t count = 1 + random.below(300);
    std::vector<float> vectors = random_floats(random, count * dim);
    std::fill_n(vectors.begin(), count / 4 * dim, static_cast<float>(round % 3));  // Twins, zeros.
    const auto write = random.below(3) == 0 ? add : append;
    write(index, vectors, id_range(first + static_cast<Id>(random.below(300)), count));
    index.publish(nullptr, {}, id_range(first + static_cast<Id>(random.below(500)), 100), {});
    write(index, random_floats(random, kKept * dim), id_range(0, kKept));
    Batch abandoned(index);
    index.stage(abandoned, {vectors.data(), 1, dim}, no_poll);
  }
}

void search(const Index& index, Random& random) {
  const std::vector<float> query = random_floats(random, index.options().dim);
  const std::vector<Id> near = nearest(index, query.data(), 10, 20);
  const std::set<Id> distinct(near.begin(), near.end());
  CHECK(distinct.size() == 10 && *distinct.begin() >= 0);
  const Matrix row{query.data(), 1, query.size()};
  const std::size_t sampled = index.background(row).distances.size();
  CHECK(sampled >= kKept && sampled < 1024);
  CHECK(index.scores(row, near).size() == near.size());
  if (random.below(8) != 0) return;
  const std::vector<Id> all = nearest(index, query.data(), 4000, 0);
  CHECK(std::count_if(all.begin(), all.end(), [](Id id) { return id >= 0 && id < Id{kKept}; }) ==
        kKept);
}

void run_on(Index& index, int rounds, std::span<const float> first = {}) {
  std::atomic<bool> done = false;
  std::vector<std::thread> background;
  const auto repeat = [&](auto step) {
    background.emplace_back([&done, step] {
      for (Random own(4); !done; std::this_thread::yield()) step(own);
    });
  };
  repeat([&](Random& own) { search(index, own); });
  repeat([&](Random& own) { search(index, own); });
  repeat([&](Random& own) {
    index.link(own.below(200), no_poll);
    index.update_guide(no_poll);
  });
  repeat([&](Random& own) {
    std::size_t polls_left = own.below(30);  // Some are cancelled part way.
    try {
      index.consolidate([&] {
        if (polls_left-- == 0) throw ArgumentError("cancelled");
      });
    } catch (const ArgumentError&) {
      index.check();
    }
  });
  repeat([&](Random&) { Index(read_snapshot(snapshot_of(index), Loading::kWhole, 2), 1).check(); });
  add(index, first, id_range(9000, first.size() / index.options().dim));
  std::thread other([&] { churn(index, 1000, rounds); });
  churn(index, 2000, rounds);
  other.join();
  done = true;
  for (std::thread& thread : background) thread.join();
  index.link(index.stats().unlinked, no_poll);
  index.consolidate(no_poll);
  index.check();
  CHECK(index.stats().deleted == 0 && index.stats().unlinked == 0 && index.stats().walks > 0);
}

void run(Metric metric, Encoding encoding, std::size_t dim, int rounds) {
  Index index(Options{dim, metric, encoding, 3, 12, 24, 200}, 3);
  Random random(3);
  add(index, random_floats(random, kKept * dim), id_range(0, kKept));
  run_on(index, rounds);
}

// Its threads race to verify each piece, and it outgrows the room that its mapping has.
void run_on_mapped(int rounds) {
  constexpr std::size_t kDim = 20, kCount = 1100;
  Index built(Options{kDim, Metric::kL2, {32, 0}, 1, 63, 12, 0}, 2);
  Random random(3);
  add(built, random_floats(random, kCount * kDim), id_range(0, kCount));
  const MemoryFile bytes = snapshot_of(built);
  const std::unique_ptr<std::FILE, int (*)(std::FILE*)> file(std::tmpfile(), std::fclose);
  FileSink(fileno(file.get())).write(bytes.bytes.data(), bytes.bytes.size());
  Index index(read_snapshot(FileSource(fileno(file.get())), Loading::kMapped, 1), 3);
  run_on(index, rounds / 4);
  add(index, std::vector<float>(8 * kCount * kDim), id_range(20000, 8 * kCount));
  index.check();
}

// The index is just too small for a guide, and gets one amid the rest.
void run_with_guide(Metric metric) {
  constexpr std::size_t kDim = 512, kCount = kLeastGuideSample - 1;
  Index index(Options{kDim, metric, {4, 8}, 1, 6, 6, 0}, 3);
  Random random(3);
  const std::vector<float> vectors = narrow_vectors(random, kCount, kDim);
  const std::vector<Id> ids = id_range(5000, kCount);
  add(index, vectors, ids);
  add(index, random_floats(random, kKept * kDim), id_range(0, kKept));
  CHECK(index.stats().components == 0);
  run_on(index, 1, narrow_vectors(random, 20, kDim));
  CHECK(index.stats().components != 0);
}

}  // namespace
}  // namespace lvq

int main(int argc, char** argv) {
  const int rounds = 4 * (argc > 1 ? static_cast<int>(std::strtol(argv[1], nullptr, 10)) : 1);
  lvq::run(lvq::Metric::kCosine, {4, 8}, 20, rounds);
  lvq::run(lvq::Metric::kDot, {8, 0}, 20, rounds);
  lvq::run(lvq::Metric::kL2, {32, 0}, 20, rounds);
  lvq::run_on_mapped(rounds);
  lvq::run_with_guide(lvq::Metric::kDot);
}
