#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "graph/consolidate.h"
#include "index/background.h"
#include "index/contents.h"
#include "index/input.h"
#include "index/locks.h"
#include "index/search.h"
#include "index/snapshot.h"

namespace lvq {

class Index;

// Vectors that are stored but have no ids yet, so that no search returns them. Unless they
// are published, they are deleted with this object. It belongs to one thread at a time, and must
// not outlive its index.
class Batch {
 public:
  explicit Batch(Index& index) : index_(index) {}
  Batch(const Batch&) = delete;
  Batch& operator=(const Batch&) = delete;
  ~Batch();

 private:
  friend class Index;

  Index& index_;
  std::vector<Slot> slots_;
};

struct Stats {
  std::size_t live = 0;
  std::size_t deleted = 0;
  std::size_t unlinked = 0;  // Waiting for link(), and scanned meanwhile.
  std::size_t slots = 0;     // The length of a mask that covers every vector.
  std::size_t twins = 0;
  std::size_t means = 0;
  std::size_t components = 0;  // Of the guide; 0 without one.
  std::size_t bytes = 0;
  bool has_graph = false;
  bool has_plain_edges = false;  // Though under dot: it comes from a snapshot of version 1.
  std::uint64_t edits = 0;       // Grows with each vector linked or cut out, and each thing learnt.
  std::uint64_t walks = 0;       // Queries answered each way, and the vectors they scored.
  std::uint64_t scans = 0;
  std::uint64_t scored = 0;
};

// A streaming vector index. Every call is thread-safe.
//
// Searches never wait for a long operation, and see each publish() whole or not at all. Neither
// do stage() and publish(), unless the index has grown by a quarter since that operation began.
// Long operations take turns with each other slice by slice. Bad input throws ArgumentError before
// anything changes. After a LateDamageError it is safe to use, but not to trust.
class Index {
 public:
  Index(const Options& options, std::size_t threads);
  Index(Snapshot snapshot, std::size_t threads);

  [[nodiscard]] const Options& options() const { return options_; }
  [[nodiscard]] std::size_t threads() const { return threads_; }
  void set_threads(std::size_t threads) { threads_ = threads; }
  // The fewest vectors that a guide is learnt from. Its other thresholds are multiples of this.
  [[nodiscard]] std::size_t least_guide_sample() const { return least_guide_sample_; }
  void set_least_guide_sample(std::size_t size) { least_guide_sample_ = size; }
  [[nodiscard]] Stamp stamp() const;
  [[nodiscard]] Stats stats() const;

  // Encodes vectors, and appends them to the batch. Once published, searches scan them until they
  // are linked.
  void stage(Batch& batch, const Matrix& vectors, const Poll& poll);

  // As stage(), but it also links them, and does the learning and consolidating that fall due.
  void stage_linked(Batch& batch, const Matrix& vectors, const Poll& poll);

  // In one step: deletes `removed`, gives the batch its ids (replacing known ones; the last of a
  // repeated id wins) and sets the stamp. The batch may be null. Returns how many were removed.
  std::size_t publish(Batch* batch, std::span<const Id> ids, std::span<const Id> removed,
                      const Stamp& stamp);

  // Writes k ids and scores per query, padded with -1 and minus infinity. `skips` is empty, or
  // names for each query one id to treat as absent.
  void search(const Matrix& queries, const SearchOptions& options, std::span<const Id> skips,
              std::size_t threads, Id* ids, float* scores) const;

  // The most that any decoded value of this vector differs from the original; 0 if it is absent.
  [[nodiscard]] float error_bound(Id id) const;

  // For one query each; background.h has the contracts.
  [[nodiscard]] Background background(const Matrix& query) const;
  [[nodiscard]] std::vector<float> scores(const Matrix& query, std::span<const Id> ids) const;

  // Links up to `most` of the vectors that wait, oldest first. It starts the graph if there are
  // enough for one. Returns how many.
  std::size_t link(std::size_t most, const Poll& poll);

  // Cuts out the vectors deleted so far, and frees their slots. Returns how many.
  std::size_t consolidate(const Poll& poll);

  [[nodiscard]] bool is_guide_due() const;

  // Completes the change of guide that is due or under way, if any. Returns whether there was one.
  bool update_guide(const Poll& poll);

  // Learns the means from a sample and starts the graph, however few vectors there are.
  void train(const Matrix& sample);

  // The sample's mean squared first-level error under the present means, or under those learnt
  // from `training` if that has rows; 0 for float32.
  [[nodiscard]] double quantization_error(const Matrix& sample, const Matrix& training) const;

  // Writes `dim` floats per id. Throws ArgumentError for an unknown id.
  void reconstruct(std::span<const Id> ids, float* out) const;

  // Writes whether each id decodes to its original, within the rounding of its encoding.
  void agrees(std::span<const Id> ids, const Matrix& originals, bool* out) const;

  // Writes each id's slot, or -1.
  void slots_of(std::span<const Id> ids, std::int64_t* out) const;

  // The live ids in slot order: all, or those the mask lets through.
  [[nodiscard]] std::vector<Id> ids(const Mask* mask) const;

  // Writes a snapshot with the caller's notes, up to where its attachments go. Searches, stage()
  // and publish() go on meanwhile.
  Roster begin_saving(SectionWriter& writer, const std::string& notes);

  // Reads and verifies the mapped rows that every search uses, so that the first need not.
  void warm(const Poll& poll) const;

  // Throws DamageError if an invariant is broken.
  void check() const;

 private:
  friend class Batch;

  // Checks the vectors, and sees that the batch can take them without failing.
  void prepare_batch(Batch& batch, const Matrix& vectors) const;
  bool stage_slice(const Matrix& vectors, std::vector<Slot>& staged);  // False if it lacks room.
  [[nodiscard]] std::vector<Slot> stored_slots() const;                // The live and the staged.
  void free_slots(std::span<const Slot> doomed);

  // Runs step(range) over every slot under the upkeep lock, polling between ranges.
  void in_slices(std::size_t size, const Poll& poll,
                 const std::function<void(SlotRange)>& step) const;

  // These need the upkeep lock. `incoming` are vectors about to be stored, to learn from as well.
  [[nodiscard]] BuildContext context() const;
  [[nodiscard]] bool is_due_for_graph(std::size_t incoming) const;  // Or the view lock.
  void make_room(std::size_t count);
  void make_room_for_appends();  // So that those made during a long operation need not wait.
  std::size_t link_slice(std::size_t most);
  void start_graph(const Matrix& incoming);
  void evaluate_guide(const Matrix& incoming);
  bool tend_guide(const Matrix& incoming, std::size_t rows_to_fill);  // False without a change.

  const Options options_;
  std::atomic<std::size_t> threads_;
  std::atomic<std::size_t> least_guide_sample_{kLeastGuideSample};
  mutable IndexLocks locks_;
  Contents contents_;  // Its pointers change under the upkeep, append and view locks together.
  Stamp stamp_{};
  std::atomic<std::uint64_t> edits_{0};
  mutable std::atomic<std::uint64_t> walks_{0};
  mutable std::atomic<std::uint64_t> scans_{0};
  mutable std::atomic<std::uint64_t> scored_{0};
};

}  // namespace lvq
