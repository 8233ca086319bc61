// Exact top-k by BM25, with block-max MaxScore (Turtle and Flood; Ding and Suel).
//
// Documents are taken a window at a time. Terms whose bounds there cannot together reach the k-th
// best score nominate nothing: they are only looked up for the others' documents, while those still
// have a chance.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "words/postings.h"
#include "words/saved_words.h"

namespace lvq {

struct WeightedList {
  PostingList list;
  float weight;  // Positive. A posting scores at most this.
};

struct Scored {
  double score;  // A sum of floats, and so exact in any order.
  Doc doc;
};

// The most that a term can score, if so many of the texts have it. Positive.
[[nodiscard]] double full_score(std::size_t holders, std::size_t texts);

class MaxScore {
 public:
  // With `flags`, only documents whose slot has a nonzero one are found.
  MaxScore(const Documents& documents, double average_length, std::size_t k,
           std::optional<std::span<const std::uint8_t>> flags);

  // Either of these may be called for each of several ranges of documents, in ascending order.
  void rank(std::span<const WeightedList> lists, Doc from, Doc to);
  // Looks only at these, which ascend and are not deleted.
  void rank_listed(std::span<const WeightedList> lists, std::span<const Doc> listed);

  // Best first; of equals, the earlier.
  std::vector<Scored> finish();

 private:
  struct Term {
    Cursor cursor;
    float weight;
    double size;
    double bound = 0;
  };

  void start(std::span<const WeightedList> lists);
  [[nodiscard]] float score(float weight, Posting posting) const;
  [[nodiscard]] bool admits(Doc doc) const;
  void bound_terms(Doc from, Doc to);
  void take_all_terms();
  void nominate(std::size_t passive, Doc from, Doc to);
  void complete(std::size_t passive);
  void offer(Scored scored);

  const Documents& documents_;
  std::optional<std::span<const std::uint8_t>> flags_;
  float per_term_;  // Of the length's part in a score's divisor.
  std::size_t k_;
  double threshold_ = 0;      // What a document must beat.
  std::vector<Scored> best_;  // A heap, with the worst on top.
  std::vector<Term> terms_;
  std::vector<Term*> order_;    // Those in the window; the least worth their postings first.
  std::vector<double> totals_;  // Of the bounds before each place in that order.
  std::vector<double> sums_;    // By place in the window; all zero between windows.
  std::vector<Scored> candidates_;
};

}  // namespace lvq
