// The squares kernel: what an error estimate needs of r = J v - F, summed over the points.
#pragma once

#include "cpu/loss.hpp"

namespace pnc::PNC_ISA {

// A member's results are each group's sum of r^2, then each group's of r^4, and last the sum of
// r^2 dF/du, which is left out if there is no velocity. The Body is one of the loss kernel's.
//
// Scratch, in vectors: those totals; the lane's; the body's.
template <class L, class Body>
struct SquaresKernel {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename Body::Wide;
  static constexpr bool kCommits = true;
  const Call& call;
  const Passes<L>* passes;
  const T* axes = nullptr;  // as in LossLane

  Index scratch() const { return size() + LossLane<Wide>::scratch(call) + Body::scratch(call); }

  void run(int threads) const {
    run_segments(*this, call.batch, 512, scratch(), threads, size() * sizeof(T));
  }

  void compute(const Segment& segment, V* totals) const {
    const Index groups = call.groups, set = segment.member / (call.batch / call.sets);
    Call own = call;
    own.x = Member<T>::at(call.x, set * call.points * call.shape.dim), own.shared_points = true;
    LossLane<Wide> lane(own, segment.member, totals + size());
    lane.axes = axes;
    Body body(own, passes, segment, totals + size() + lane.scratch(call), lane);
    const bool reacts = call.velocity && reads<T>(call, Operation::value);
    for (int n = 0; n < size(); ++n) L::clear(totals[n]);
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      const auto r = body.forward(n), square = r * r;
      auto all = Wide::splat(0);
      for (Index g = 0; g < groups; ++g) {
        const auto term =
            square * Wide::load(lane.member.weights + g * call.points + n, segment.end - n);
        all += term, totals[g] += Wide::fold(term), totals[groups + g] += Wide::fold(term * term);
      }
      if (!reacts) continue;
      pull_back_formula<Wide>(call, lane.member.formula, lane.results, all, lane.seeds);
      totals[2 * groups] += Wide::fold(lane.seeds.of_value);
    }
    for (int p = 0; p < size(); p += L::kCount) totals[p / L::kCount] = L::sums(totals + p);
  }

  void commit(Index b, bool first, V* scratch) const {
    T* const out = static_cast<T*>(call.out[0]) + b * count();
    for (int n = 0; n < count(); ++n)
      out[n] = (first ? 0 : out[n]) + scratch[n / L::kCount][n % L::kCount];
  }

 private:
  int count() const { return 2 * call.groups + 1; }
  int size() const { return int(ceil_div(count(), L::kCount)) * L::kCount; }
};

}  // namespace pnc::PNC_ISA
