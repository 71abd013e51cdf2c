// Chooses a call's variant and geometry from a device's limits. It needs no CUDA, so every build
// can tell what a device would run.
#pragma once

#include "model/call.hpp"
#include "model/factors.hpp"
#include "model/jet.hpp"
#include "model/mixture.hpp"
#include "model/pullback.hpp"
#include "model/taylor.hpp"
#include "model/terms.hpp"

namespace pnc::cuda {

constexpr int kWarp = 32, kMostThreads = 128;

struct Limits {
  int multiprocessors, shared_bytes, grid;  // the second is the most that one block may have
};

template <class T>
struct GramTile {
  static constexpr int kSide = 16, kThreads = kSide * kSide;  // the block, as a square
  static constexpr int kOwned = sizeof(T) == 4 ? 8 : 4;       // a thread sums kOwned^2 entries
  static constexpr int kSize = kSide * kOwned;
  static constexpr int kStep = 32;
  static constexpr int kStride = kSize + 1;  // odd, as a warp stores down a column
  // Two strips [point][column], then the two slots of each of their columns.
  static constexpr int kSharedBytes =
      2 * kStep * kStride * sizeof(T) + 2 * kSize * sizeof(Pair<int>);

  static PNC_INLINE Index count(const Shape& shape) {
    const Index side = ceil_div(shape.parameters() + 1, kSize);
    return side * (side + 1) / 2;
  }
};

// Whether each task sums a vector of m + 1 over its points, from theta and a velocity.
inline bool sums_slopes(const Call& call) {
  return call.kernel == Kernel::residual || call.kernel == Kernel::pullback;
}

// Slots lie on chip if two blocks of the most threads then fit on a multiprocessor, which makes
// eight warps. A model of one layer is the sum of its neurons, so it streams through a block in
// parts that are narrow enough for that. Otherwise the slots lie off chip, behind the caches.
struct Plan {
  Shape part;
  int slots, threads = kMostThreads, width = 0;  // the last is the variant's fixed one, or 0
  bool on_chip = true, staged = true;            // the second: the weights lie on chip
  Index most_blocks, blocks, splits, gram_splits = 1, shared_bytes;
  Index spill = 0, factors = 0, partial = 0;  // the workspace's parts, in elements
  Index workspace_bytes;

  Plan(const Call& call, const Limits& limits) : part(call.shape) {
    const Index m = call.shape.parameters(), word = call.float64 ? 8 : 4;
    const Index wanted = 8 * Index(limits.multiprocessors),
                copies = sums_slopes(call) || call.kernel == Kernel::tangent ? 2 : 1;
    const auto weights = [&] { return copies * part.parameters() * word; };
    const auto bytes = [&] {
      const Index own = on_chip ? Index(slots) * (threads + 1) : 0;
      return (kMostThreads / kWarp + own) * word + (staged ? weights() : 0);
    };
    const bool streams = part.depth == 1 && part.resnet();
    const auto fits = [&](int most) {
      if (streams) part.width = int(lesser(most, call.shape.width));
      slots = slots_of(call, part);
      return 2 * bytes() + kReservedBytes <= limits.shared_bytes;
    };
    if (!(fits(call.shape.width) || fits(16) || fits(8) || fits(4))) {
      on_chip = false;
      if (streams) part.width = int(lesser(16, call.shape.width));
      while (streams && weights() > kStagedBytes) part.width /= 2;
      slots = slots_of(call, part);
      staged = weights() <= kStagedBytes;
    }
    while (threads > kWarp && threads >= 2 * call.points) threads /= 2;
    shared_bytes = bytes();
    const int w = part.width;
    const bool plain = part.resnet() && call.kernel != Kernel::pullback;
    if (plain && call.kernel != Kernel::taylor && !call.float64 && (w == 12 || w == 16)) width = w;

    // One theta is spread over many blocks; each of thousands gets one.
    most_blocks = lesser(4 * wanted, limits.grid);
    const Index fitting = greater(1, kSpillBytes / (Index(slots) * threads * word));
    const Index limit = on_chip ? most_blocks : lesser(most_blocks, fitting);
    splits = lesser(ceil_div(call.points, threads), ceil_div(lesser(wanted, limit), call.batch));
    if (sums_slopes(call))
      splits = lesser(splits, greater(1, kSpillBytes / (call.batch * (m + 1) * word)));
    blocks = lesser(call.batch * splits, limit);
    if (!on_chip) spill = blocks * slots * threads;
    if (sums_slopes(call)) partial = call.batch * splits * (m + 1);
    if (call.kernel == Kernel::residual && part.width < call.shape.width)
      factors = call.batch * call.points;
    if (call.kernel == Kernel::gram)
      call.float64 ? plan_gram<double>(call, wanted) : plan_gram<float>(call, wanted);
    workspace_bytes = (spill + factors + partial) * word;
  }

 private:
  static constexpr Index kSpillBytes = 256 << 20;  // fewer blocks run if their slots need more
  static constexpr Index kStagedBytes = 30 << 10, kReservedBytes = 1 << 10;  // of a block

  static int slots_of(const Call& call, const Shape& shape) {
    if (shape.of_terms())
      return TermsSlots(shape, call.sums, call.kernel == Kernel::pullback).count + 1;
    if (shape.mixture()) return MixtureSlots(shape, call.sums).count;
    if (call.kernel == Kernel::jet) return JetSlots(shape).count;
    if (call.kernel == Kernel::taylor) return TaylorSlots(shape, call.order).count;
    return call.kernel == Kernel::pullback ? PullbackSlots(shape).count : FactorSlots(shape).count;
  }

  template <class T>
  void plan_gram(const Call& call, Index wanted) {
    using Tile = GramTile<T>;
    const Index tiles = call.batch * Tile::count(call.shape);
    factors = call.batch * FactorSlots(call.shape).factors * call.points;
    gram_splits = lesser(ceil_div(call.points, 2 * Tile::kStep), ceil_div(wanted / 4, tiles));
    if (gram_splits > 1) partial = gram_splits * tiles * Tile::kSize * Tile::kSize;
  }
};

}  // namespace pnc::cuda
