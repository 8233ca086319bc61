// The index of words under the sanitizers: damaged bytes, and threads. Python tests its scores.
#include <atomic>
#include <iostream>
#include <thread>

#include "words_support.h"

namespace lvq {
namespace {

void add_sample(WordIndex& index) {
  Random random(3);
  add_texts(index, 1, random_texts(random, 300));
}

void damaged_bytes_are_safe() {
  Random random(4);
  WordIndex index(nullptr);
  add_sample(index);
  const std::string saved = index.save(std::nullopt);
  CHECK(WordIndex(attachment_of(saved)).search(sample_query()) == index.search(sample_query()));
  std::size_t refused = 0;
  for (std::size_t place = 0; place < saved.size(); ++place) {
    std::string damaged = saved;
    damaged[place] =
        static_cast<char>(damaged[place] ^ (1 + static_cast<int>(254 * random.fraction())));
    try {
      use_words(damaged);
    } catch (const DamageError&) {
      ++refused;
    }
  }
  CHECK(refused > saved.size() / 10);
}

void threads_share_an_index() {
  Random random(4);
  WordIndex index(nullptr);
  add_texts(index, 1, random_texts(random, 500));
  std::atomic<bool> is_done = false;
  const auto search = [&] {
    while (!is_done) CHECK(index.search(sample_query()).size() == 5);
  };
  std::thread first(search);
  std::thread second(search);
  std::thread saver([&] {
    while (!is_done) {
      use_words(index.save(std::nullopt));
      WordIndex pupil(nullptr);
      pupil.learn_from(index);
      add_texts(pupil, 1, {"w1 novel", "w2"});
      CHECK(pupil.counts(std::vector<std::string>{"w1", "novel", "w3"}).holders ==
            (std::vector<std::size_t>{1, 1, 0}));
    }
  });
  for (Id turn = 1; turn <= 40; ++turn) {
    add_texts(index, 1000 * turn, random_texts(random, 100));
    index.remove(id_range(1000 * turn, 50));
  }
  is_done = true;
  for (std::thread* thread : {&first, &second, &saver}) thread->join();
  CHECK(index.counts({}).texts == 2500);
}

}  // namespace
}  // namespace lvq

// With "threads" it leaves the damage out. With "write" it only prints an index, for the fuzzer.
int main(int argument_count, char** arguments) {
  if (argument_count == 2 && std::string_view(arguments[1]) == "write") {
    lvq::WordIndex index(nullptr);
    lvq::add_sample(index);
    std::cout << index.save(std::nullopt);
    return 0;
  }
  if (argument_count == 1) lvq::damaged_bytes_are_safe();
  lvq::threads_share_an_index();
}
