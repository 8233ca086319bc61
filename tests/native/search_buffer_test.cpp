// The search buffer against a model that keeps everything and sorts.
#include "graph/search_buffer.h"

#include <algorithm>

#include "support.h"

namespace lvq {
namespace {

struct Entry {
  float distance;
  Slot slot;
  bool admitted;
  bool expanded;
};

// How many entries it takes to reach `count` admitted ones.
std::size_t reach(const std::vector<Entry>& model, std::size_t count) {
  std::size_t size = 0;
  for (; size < model.size() && count > 0; ++size) count -= model[size].admitted ? 1 : 0;
  return size;
}

void run(Random& random, SearchBuffer& buffer) {
  const std::size_t window = 1 + random.below(8);
  const std::size_t capacity = window + random.below(8);
  const double admitted_share = random.below(3) == 0 ? 1 : random.fraction();
  buffer.reset(window, capacity);
  std::vector<Entry> model;
  for (Slot slot = 0; slot < 200; ++slot) {
    const Entry entry{static_cast<float>(random.below(60)) - 30, slot,
                      random.fraction() < admitted_share, false};
    if (entry.distance < buffer.bound()) buffer.insert(entry.distance, slot, entry.admitted);
    model.push_back(entry);
    std::stable_sort(model.begin(), model.end(),
                     [](const Entry& a, const Entry& b) { return a.distance < b.distance; });
    CHECK(buffer.size() == reach(model, capacity));
    for (std::size_t i = 0; i < buffer.size(); ++i) {
      CHECK(buffer.slot(i) == model[i].slot && buffer.distance(i) == model[i].distance);
    }
    if (random.below(3) != 0) continue;
    const auto open = std::span(model).first(reach(model, window));
    const auto next = std::find_if(open.begin(), open.end(), [](Entry& e) { return !e.expanded; });
    CHECK(buffer.take() == (next == open.end() ? kNoSlot : next->slot));
    if (next != open.end()) next->expanded = true;
  }
}

}  // namespace
}  // namespace lvq

int main() {
  lvq::Random random(2);
  lvq::SearchBuffer buffer;
  for (int round = 0; round < 200; ++round) lvq::run(random, buffer);
}
