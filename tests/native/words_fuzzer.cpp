// Feeds the reader of a saved index of words, and then uses whatever it accepts. The same bytes are
// also cut up and indexed as a text.
#include "fuzzing.h"
#include "words_support.h"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::string_view bytes(reinterpret_cast<const char*>(data), size);
  lvq::survives([&] { lvq::use_words(bytes); });
  lvq::WordIndex index(nullptr);
  lvq::add_texts(index, 1, {std::string(bytes.substr(0, 200))});
  lvq::use_words(index.save(std::nullopt));
  return 0;
}
