#include "index/sample.h"

#include <algorithm>
#include <utility>

#include "support/random.h"

namespace lvq {
namespace {

// Puts an ordinary row in the place of each that is over three times as long as nearly all.
void replace_outliers(std::vector<float>& sample, std::size_t width) {
  if (sample.empty()) return;
  std::vector<double> squares(sample.size() / width);
  for (std::size_t i = 0; i < sample.size(); ++i) {
    squares[i / width] += static_cast<double>(sample[i]) * sample[i];
  }
  std::vector<double> sorted = squares;
  std::ranges::sort(sorted);
  const double most = 9 * sorted[sorted.size() * 99 / 100];
  for (std::size_t row = 0; row < squares.size(); ++row) {
    std::size_t other = row;
    while (squares[other] > most) other = (other + 1) % squares.size();
    if (other != row) std::copy_n(&sample[other * width], width, &sample[row * width]);
  }
}

}  // namespace

std::vector<Slot> held_slots(const SlotTable& slots) {
  std::vector<Slot> held;
  for (Slot slot = 0; slot < slots.end(); ++slot) {
    const Life life = slots.lives.get(slot);
    if (life == Life::kLive || life == Life::kStaged) held.push_back(slot);
  }
  return held;
}

std::vector<float> draw_sample(const Options& options, const Vectors& vectors,
                               std::span<const Slot> held, const Matrix& incoming,
                               std::size_t size) {
  const std::size_t total = held.size() + incoming.rows;
  size = std::min(size, total);
  std::vector<std::size_t> picks(size);
  Random random(total);
  for (std::size_t i = 0; i < size; ++i) {
    picks[i] = i * total / size;
    std::swap(picks[i], picks[random.below(i + 1)]);
  }
  std::vector<float> sample(size * vectors.width());
  for (std::size_t i = 0; i < size; ++i) {
    float* row = &sample[i * vectors.width()];
    if (picks[i] < held.size()) {
      vectors.decode(held[picks[i]], row);
    } else {
      prepare(incoming.row(picks[i] - held.size()), options, row);
    }
  }
  replace_outliers(sample, vectors.width());
  return sample;
}

}  // namespace lvq
