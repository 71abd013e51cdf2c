// The pullback kernel's body for one tanh layer on all of space, in theta alone. It is the loss
// kernel's, which takes no sweep for an axis.
#pragma once

#include "cpu/shallow_loss.hpp"

namespace pnc::PNC_ISA {

// Scratch, in vectors: the totals in v, which are not wanted; the loss body's.
template <class L>
class ShallowPullback {
  using V = typename L::V;
  V* const in_v;
  ShallowLoss<L> body;

 public:
  using Wide = typename ShallowLoss<L>::Wide;
  using Totals = Slope<L>;

  static bool suits(const Call& c) { return !c.out[2] && !c.steps && ShallowLoss<L>::suits(c); }
  static Index scratch(const Call& c) { return Totals::size(c.shape) + ShallowLoss<L>::scratch(c); }

  ShallowPullback(const Call& c, const Passes<L>*, const Segment& segment, V* scratch,
                  const Seeds<Wide>& seeds)
      : in_v(scratch), body(c, nullptr, segment, scratch + Totals::size(c.shape), seeds) {
    Totals{c, in_v}.clear();
  }

  const typename Wide::V* pull_back(Index n, V* totals, bool) {
    body.forward(n), body.backward(totals, in_v);
    return nullptr;
  }

  void finish(V* totals, V*) { body.finish(totals, in_v); }
};

}  // namespace pnc::PNC_ISA
