// Feeds the snapshot reader, built without its checksums, and then uses whatever it accepts.
#include "support.h"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  lvq::MemoryFile file;
  file.write(data, size);
  try {
    lvq::Index index(lvq::read_snapshot(file, 1), 1);
    lvq::Random random(6);
    const std::vector<float> vectors = lvq::random_floats(random, 2 * index.options().dim);
    lvq::nearest(index, vectors.data(), 3, 4);
    lvq::nearest(index, vectors.data(), 3, 0);
    lvq::add(index, vectors, lvq::id_range(4, 2));
    index.consolidate(lvq::no_poll);
    lvq::nearest(index, vectors.data(), 3, 4);
    lvq::MemoryFile again;
    index.save(again, "");
    index.check();
  } catch (const lvq::DamageError&) {
    return 0;
  } catch (const lvq::VersionError&) {
    return 0;
  }
  return 0;
}
