// Cuts runs of Chinese, Japanese, Korean and Thai into terms: each letter, and each pair of
// letters.
//
// Such runs seldom repeat, so remembering the analyser's answers would not help. The terms must be
// those that the analyser gives (engine/lvqstore/_keywords). So only the usual letters are known
// here, and a run with anything unusual in it or beside it is left to the analyser.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace lvq {

// A quick test. If false, no chunk of the text has a run.
[[nodiscard]] bool may_have_runs(std::string_view text);

struct Cut {
  std::string_view before;  // The analyser can take this by itself,
  std::string_view after;   // and this too.
};

// Moves a chunk's first run to the end of `runs`. Without one, all of the chunk is `before`.
Cut take_run(std::string_view chunk, std::string& runs);

// The bytes of the letter, with its marks, that starts `runs`; 0 at the end of a run.
[[nodiscard]] std::size_t letter_size(std::string_view runs);

template <typename Visit>
void for_each_term(std::string_view runs, Visit visit) {
  for (std::size_t at = 0, previous = 0; at < runs.size();) {
    const std::size_t size = letter_size(runs.substr(at));
    if (size != 0) visit(runs.substr(at, size));
    if (size != 0 && previous != 0) visit(runs.substr(at - previous, previous + size));
    previous = size;
    at += size == 0 ? 1 : size;
  }
}

}  // namespace lvq
