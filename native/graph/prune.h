// Neighbourhood pruning (algorithm 2 of the paper).
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "graph/build_context.h"
#include "simd/kernels.h"

namespace lvq {

// Chooses a node's edges. One thread's working space.
//
// Candidates are decoded, moved so that the node is the origin, and rounded to seven bits. Their
// distances to each other are then integer dot products whatever the encoding, and are as precise
// inside a tight cluster as anywhere.
class Pruner {
 public:
  // Candidates must be distinct, but may include the node. Replaces the set that the calls below
  // work on.
  //
  // It reads the guide, if `guided` and there is one, or else the first level. Where that misjudges
  // the distances around this node, it reads the whole vectors. Returns false if the guide
  // proved that inaccurate.
  bool load(const BuildContext& context, Slot node, std::span<const Slot> candidates,
            bool guided = true);

  // The nearest candidate's true distance, tagged with its slot. There must be one.
  [[nodiscard]] Ranked nearest(const BuildContext& context);
  [[nodiscard]] bool empty() const { return order_.empty(); }

  // Up to `degree` candidates: those that no chosen one is nearer to than the node
  // is, then those that none is kAlpha times nearer to.
  std::vector<Slot> choose(std::size_t degree);

 private:
  static constexpr float kAlpha = 1.2F;  // On squared distances.

  template <bool kWhole, typename Source>
  void round_all(const Source& points, Inversion inversion);
  float true_distance(const Vectors& vectors, std::size_t rank);

  // Calls visit(other, its distance to `place`, its distance to the node) for each, in order.
  template <typename Visit>
  void compare(std::uint32_t place, std::span<const std::uint32_t> others, Visit visit);

  // Takes it, and closes each open candidate that is nearer to it than to the node.
  void take_nearest_open();
  bool is_clear_of(std::uint32_t place, std::span<const std::uint32_t> taken);

  Slot node_ = kNoSlot;
  std::size_t width_ = 0;
  std::vector<Slot> slots_;
  AlignedVector<float> origin_;
  AlignedVector<float> decoded_;
  AlignedVector<std::int8_t> codes_;
  std::vector<Rounded> rounded_;
  std::vector<float> ratios_;            // Of the inversion through the node.
  std::vector<Ranked> order_;            // Tagged with places in slots_.
  std::vector<std::uint32_t> taken_;     // Places, in the order chosen.
  std::vector<float> gaps_;              // By place: the distance to the one that closed it,
  std::vector<std::uint32_t> compared_;  // and how many had been taken by then.
  std::vector<std::uint32_t> open_;      // Places that may still be chosen, nearest first.
  std::vector<std::int32_t> dots_;
};

Pruner& this_thread_pruner();

}  // namespace lvq
