// The pullback kernel in theta alone, through the loss kernel's body for one tanh layer on all of
// space. That takes no sweep for an axis.
#pragma once

#include "cpu/shallow_loss.hpp"

namespace pnc::PNC_ISA {

// Scratch, in vectors: the totals in theta; those in v, which are not wanted; the seeds'; the
// body's.
template <class L>
struct ShallowPullback {
  using T = typename L::T;
  using V = typename L::V;
  using Body = ShallowLoss<L>;
  using Wide = typename Body::Wide;
  static constexpr bool kCommits = true;
  const Call& call;

  static bool suits(const Call& c) { return !c.out[2] && !c.steps && Body::suits(c); }

  void run(int threads) const {
    const std::size_t totals = Slope<L>::size(call.shape);
    const std::size_t scratch = 2 * totals + Seeds<Wide>::scratch(call) + Body::scratch(call);
    run_segments(*this, call.batch, 1024, scratch, threads, totals * sizeof(T));
  }

  void compute(const Segment& segment, V* scratch) const {
    const int size = Slope<L>::size(call.shape);
    const Slope<L> in_theta{call, scratch}, in_v{call, scratch + size};
    Seeds<Wide> seeds(call, scratch + 2 * size);
    Body body(call, nullptr, segment, scratch + 2 * size + seeds.scratch(call), seeds);
    in_theta.clear(), in_v.clear();
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      const Cotangents<T, typename Wide::V, LoadSome<Wide>> given(call, segment.member, n,
                                                                  {segment.end - n});
      body.forward(n);
      seeds.of_value = given.value(), seeds.of_tangent = given.tangent();
      for (int k = 0; k < call.shape.dim; ++k) seeds.of_first[k] = given.first(k);
      if (call.sums) seeds.of_second[0] = given.second(0);
      body.backward(in_theta.totals, in_v.totals);
    }
    body.finish(in_theta.totals, in_v.totals);
    in_theta.reduce();
  }

  void commit(Index b, bool first, V* scratch) const {
    Slope<L>{call, scratch}.commit(b, first, call.out[1], nullptr);
  }
};

}  // namespace pnc::PNC_ISA
