// The pullback kernel: the gradient of a weighted sum of the jet's entries, in theta and in x.
#pragma once

#include "cpu/formula.hpp"
#include "cpu/passes.hpp"
#include "cpu/slope.hpp"
#include "model/pullback.hpp"

namespace pnc::PNC_ISA {

template <class V>
struct LaneOuter {
  V* totals;

  PNC_INLINE void add(int offset, int rows, int columns, int row_step, const V* __restrict left,
                      const V* __restrict right) const {
    V* __restrict row = totals + offset;
    if (columns == 1) {
      PNC_UNROLL_FEW
      for (int i = 0; i < rows; ++i) row[i * row_step] += left[i] * *right;
      return;
    }
    for (int i = 0; i < rows; ++i, row += row_step) {
      const V factor = left[i];
      PNC_UNROLL_FEW
      for (int j = 0; j < columns; ++j) row[j] += factor * right[j];
    }
  }
};

// Adds the gradient in theta at the points from n to the totals.
template <class L>
__attribute__((noinline)) void pull_back_lane(const Call& call, const Staged<L>& member,
                                              typename L::V* slots, Index n, const Seeds<L>& seeds,
                                              typename L::V* totals, bool in_x) {
  const PullbackSlots at(call.shape);
  load_points<L>(slots + at.x, member.x, call.shape.dim, n, call.points);
  PullbackPass<L, Seeds<L>, LaneOuter<typename L::V>> pass{
      {call.shape, member.box, member.theta, member.forward, slots},
      at,
      member.velocity,
      member.table,
      call.terms,
      seeds,
      {totals},
      {},
      {}};
  pass.run(in_x);
}

// Scratch, in vectors: the totals, as Slope keeps them; the member's; the seeds; the pass's slots.
template <class L>
struct PullbackKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = true;
  const Call& call;

  void run(int threads) const {
    const std::size_t totals = Slope<L>::size(call.shape);
    const std::size_t scratch = totals + Staged<L>::scratch(call) + call.shape.dim + call.sums +
                                PullbackSlots(call.shape).count;
    run_segments(*this, call.batch, 512, scratch, threads, totals * sizeof(T));
  }

  void compute(const Segment& segment, V* scratch) const {
    const Slope<L> slope{call, scratch};
    V* const staged = scratch + slope.size(call.shape);
    const Staged<L> member(call, segment, staged);
    const int dim = call.shape.dim, pulled_x = PullbackSlots(call.shape).pulled_x;
    V *const first = staged + Staged<L>::scratch(call), *const second = first + dim;
    V* const slots = second + call.sums;
    T* const in_x = static_cast<T*>(call.out[2]);
    slope.clear();
    for (Index n = segment.begin; n < segment.end; n += L::kCount) {
      const Cotangents<T, V, LoadSome<L>> given(call, segment.member, n, {segment.end - n});
      for (int k = 0; k < dim; ++k) first[k] = given.first(k);
      for (int sum = 0; sum < call.sums; ++sum) second[sum] = given.second(sum);
      const Seeds<L> seeds{given.value(), given.tangent(), first, second};
      pull_back_lane<L>(call, member, slots, n, seeds, scratch, in_x);
      for (int k = 0; k < (in_x ? dim : 0); ++k)
        L::store(in_x + (segment.member * dim + k) * call.points + n, slots[pulled_x + k],
                 segment.end - n);
    }
    slope.reduce();
  }

  void commit(Index b, bool first, V* scratch) const {
    Slope<L>{call, scratch}.commit(b, first, call.out[1], nullptr);
  }
};

}  // namespace pnc::PNC_ISA
