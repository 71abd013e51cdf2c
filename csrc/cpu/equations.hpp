// One member's jet, and its equations J v = F, at one lane of points after another.
#pragma once

#include "cpu/formula.hpp"
#include "cpu/laplacian.hpp"
#include "cpu/passes.hpp"
#include "cpu/taylor.hpp"

namespace pnc::PNC_ISA {

// Scratch, in vectors: the call's sums of derivatives; the Laplacian's; the member's; the
// jet's slots; and Taylor's, if the table is for those.
template <class L>
struct Jets {
  using T = typename L::T;
  using V = typename L::V;
  const Call& call;
  const Passes<L>& passes;
  const Staged<L> member;
  V* const seconds;
  Laplacian<L> laplacian;
  JetPass<L, 0> jet;

  static int scratch(const Call& call) {
    return before_slots(call) + slots(call) +
           (call.order ? TaylorSlots(call.shape, call.order).count : 0);
  }

  Jets(const Call& c, const Passes<L>& p, const Segment& segment, V* scratch)
      : call(c),
        passes(p),
        member(c, segment, scratch + c.sums + Laplacian<L>::scratch(c.shape)),
        seconds(scratch),
        laplacian(c, member.table, scratch + c.sums),
        jet(c.shape, member.box, member.theta, member.forward, scratch + before_slots(c)) {
    if (!segment.again) laplacian.prepare(jet);
  }

  // The value at the points from `first`, and if asked the derivatives. A table needs those.
  void run(Index first, bool derivatives) {
    load_points<L>(jet.state + jet.at.x, member.x, call.shape.dim, first, call.points);
    passes.run(jet, true, derivatives && !call.order);
    if (call.order) {
      sum_series();  // before the way back overwrites the activations
      return passes.run(jet, false, derivatives);
    }
    if (laplacian.first) passes.seconds(jet, member.table, laplacian.first, seconds);
    if (laplacian.terms) seconds[laplacian.sum] = laplacian(jet);
    if (const int done = laplacian.first + laplacian.terms; done < call.terms)
      passes.seconds(jet, member.table + 4 * done, call.terms - done, seconds);
  }

 private:
  static int slots(const Call& c) { return JetSlots(c.shape).work + Laplacian<L>::work(c.shape); }

  __attribute__((noinline)) void sum_series() const {
    TaylorSlots at(call.shape, call.order);
    at.move(slots(call));
    at.x = jet.at.x, at.input = jet.at.input, at.bumps = jet.at.bumps;
    at.sigma = jet.at.curve, at.slope = jet.at.slope;
    const int w = call.shape.width, last = (call.shape.depth - 1) & jet.at.layer_mask;
    for (int i = 0; i < w; ++i) jet.state[at.z + i] = jet.state[jet.at.z + last * w + i];
    differentiate_lane<L>({jet, at}, call, seconds, 1, false);
  }

  static int before_slots(const Call& c) {
    return c.sums + Laplacian<L>::scratch(c.shape) + Staged<L>::scratch(c);
  }
};

// A lane's equations. J's rows are `scale` times the products of the lane's factors.
template <class L>
struct Equations {
  typename L::V scale, target;
};

// Scratch, in vectors: the formula's results; the jets'.
template <class L>
class Assembler {
  using V = typename L::V;
  Jets<L> jets;
  V* const results;  // of the formula's steps

 public:
  static int scratch(const Call& call) { return call.steps + Jets<L>::scratch(call); }

  Assembler(const Call& call, const Passes<L>& passes, const Segment& segment, V* scratch)
      : jets(call, passes, segment, scratch + call.steps), results(scratch) {}

  const Staged<L>& member() const { return jets.member; }

  // Writes the factors at the points from `first`, and returns their scale.
  V factor(V* factors, Index first) const {
    return jets.passes.factor(jets.call, jets.member, factors, first, false);
  }

  // The same, with F. The factors lie in one array with the scratch.
  __attribute__((noinline)) Equations<L> operator()(V* factors, Index first) {
    const Call& call = jets.call;
    const auto& member = jets.member;
    if (!member.formula) {
      const Index left = call.points - first;
      return {factor(factors, first), L::load(member.target + lesser(first, call.points), left)};
    }
    auto& jet = jets.jet;
    keep_factors(jet, factors);
    jets.run(first, true);
    complete_factors(jet, factors);
    return {jet.alpha, evaluate_formula<L>(call, jet, jets.seconds, results)};
  }
};

}  // namespace pnc::PNC_ISA
