// Feeds the snapshot reader, built without its checksums, and then uses whatever it accepts: loaded
// whole, and verified on first use as a mapped file is.
#include <tuple>

#include "fuzzing.h"

namespace lvq {
namespace {

void use(Snapshot snapshot) {
  for (const auto& named : snapshot.attachments) {
    survives([&] { std::ignore = named.second->read(0, named.second->size); });
  }
  Index index(std::move(snapshot), 1);
  Random random(6);
  const std::vector<float> vectors = random_floats(random, 2 * index.options().dim);
  survives([&] { nearest(index, vectors.data(), 3, 4); });
  survives([&] { nearest(index, vectors.data(), 3, 0); });
  survives([&] { add(index, vectors, id_range(4, 2)); });
  survives([&] { index.consolidate(no_poll); });
  survives([&] { nearest(index, vectors.data(), 3, 4); });
  survives([&] { snapshot_of(index); });
  survives([&] { index.check(); });
}

}  // namespace
}  // namespace lvq

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  lvq::MemoryFile file;
  file.write(data, size);
  for (const lvq::Loading loading : {lvq::Loading::kWhole, lvq::Loading::kMapped}) {
    lvq::survives([&] { lvq::use(lvq::read_snapshot(file, loading, 1)); });
  }
  return 0;
}
