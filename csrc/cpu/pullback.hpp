// The pullback kernel: the gradient of a weighted sum of the jet's entries, in theta and in x.
#pragma once

#include "cpu/passes.hpp"
#include "cpu/slope.hpp"
#include "model/pullback.hpp"

namespace pnc::PNC_ISA {

// Scratch, in vectors: the totals, as Slope keeps them; the member's; the pass's slots.
template <class L>
struct PullbackKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = true;
  const Call& call;

  // Lanes past the last point get 0, and so add nothing.
  struct Load {
    Index left;
    PNC_INLINE V operator()(const T* from) const { return L::load(from, left); }
  };

  struct Outer {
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

  void run(int threads) const {
    const std::size_t totals = Slope<L>::size(call.shape);
    const std::size_t scratch = totals + Staged<L>::scratch(call) + PullbackSlots(call.shape).count;
    run_segments(*this, call.batch, 512, scratch, threads, totals * sizeof(T));
  }

  void compute(const Segment& segment, V* scratch) const {
    const Slope<L> slope{call, scratch};
    V* const staged = scratch + slope.size(call.shape);
    const Staged<L> member(call, segment, staged);
    V* const slots = staged + Staged<L>::scratch(call);
    const PullbackSlots at(call.shape);
    const int dim = call.shape.dim;
    T* const in_x = static_cast<T*>(call.out[2]);
    slope.clear();
    for (Index n = segment.begin; n < segment.end; n += L::kCount) {
      load_points<L>(slots + at.x, member.x, dim, n, call.points);
      using Weights = Cotangents<T, V, Load>;
      PullbackPass<L, Weights, Outer> pass{
          {call.shape, member.box, member.theta, member.forward, slots},
          at,
          member.velocity,
          member.table,
          call.terms,
          Weights(call, segment.member, n, {segment.end - n}),
          {scratch},
          {},
          {}};
      pass.run(in_x);
      for (int k = 0; k < (in_x ? dim : 0); ++k)
        L::store(in_x + (segment.member * dim + k) * call.points + n, slots[at.pulled_x + k],
                 segment.end - n);
    }
    slope.reduce();
  }

  void commit(Index b, bool first, V* scratch) const {
    Slope<L>{call, scratch}.commit(b, first, call.out[1], nullptr);
  }
};

}  // namespace pnc::PNC_ISA
