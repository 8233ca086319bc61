// The search buffer against a model that keeps everything and sorts, and the window's limits.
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

// The nearest unexpanded entry, if the window covers it or there are too few results.
Entry* next_of(std::vector<Entry>& model, Window window, bool is_short) {
  std::vector<float> ahead;
  for (Entry& entry : model) {
    if (!entry.expanded) {
      const auto distance_at = [&](std::size_t i) { return ahead.at(i); };
      return is_short || window.covers(ahead.size(), entry.distance, distance_at) ? &entry
                                                                                  : nullptr;
    }
    if (entry.admitted) ahead.push_back(entry.distance);
  }
  return nullptr;
}

void run(Random& random, SearchBuffer& buffer) {
  const std::size_t width = 1 + random.below(8);
  const Window window =
      random.below(2) == 0 ? Window::fixed(width) : Window::elastic(width, 1 + random.below(12));
  const std::size_t capacity = 1 + random.below(16);
  const double admitted_share = random.below(3) == 0 ? 1 : random.fraction();
  const auto least = static_cast<float>(random.below(200)) - 30;
  buffer.reset(window, capacity);
  std::vector<Entry> model;
  std::vector<SearchBuffer::Key> keys;
  for (Slot slot = 0; slot < 200; ++slot) {
    const Entry entry{least + static_cast<float>(random.below(60)), slot,
                      random.fraction() < admitted_share, false};
    if (entry.distance < buffer.bound()) {
      const SearchBuffer::Key key = SearchBuffer::key(entry.distance, slot);
      entry.admitted ? keys.push_back(key) : buffer.insert_detour(key);
    }
    model.push_back(entry);
    if (random.below(3) != 0) continue;

    buffer.insert(keys);
    keys.clear();
    std::stable_sort(model.begin(), model.end(),
                     [](const Entry& a, const Entry& b) { return a.distance < b.distance; });
    std::vector<Entry> results = model;
    std::erase_if(results, [](const Entry& e) { return !e.admitted; });
    CHECK(buffer.size() >= std::min(capacity, results.size()) && buffer.size() <= results.size());
    CHECK(buffer.size() <= std::max(capacity, 13 * width));
    for (std::size_t i = 0; i < buffer.size(); ++i) {
      CHECK(buffer.slot(i) == results[i].slot && buffer.distance(i) == results[i].distance);
    }
    Entry* next = next_of(model, window, results.size() < capacity);
    CHECK(buffer.take() == (next == nullptr ? kNoSlot : next->slot));
    if (next != nullptr) next->expanded = true;
  }
}

// How many nodes a window covers when the i-th is at distance first + i * slope.
std::size_t reach(Window window, float first, float slope) {
  const auto distance_at = [&](std::size_t i) { return first + static_cast<float>(i) * slope; };
  std::size_t rank = 0;
  while (window.covers(rank, distance_at(rank), distance_at)) rank++;
  return rank;
}

void check_reach() {
  CHECK(reach(Window::fixed(40), 1, 0) == 40 && reach(Window::fixed(40), -5, 1) == 40);
  const Window window = Window::elastic(40, 10);
  CHECK(reach(window, 1, 0) >= 12 * 40 && reach(window, 1, 0) <= 13 * 40);
  CHECK(reach(window, 1, 0.001F) > 2 * 40 && reach(window, 1, 0.1F) < 40);
  CHECK(reach(window, 1e12F, 1e9F) == reach(window, 1e-9F, 1e-12F));
  CHECK(reach(window, 0, 0) == 10 && reach(window, -50, 1) == 10);
}

}  // namespace
}  // namespace lvq

int main() {
  lvq::Random random(2);
  lvq::SearchBuffer buffer;
  for (int round = 0; round < 400; ++round) lvq::run(random, buffer);
  lvq::check_reach();
}
