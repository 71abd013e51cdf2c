// The moments kernel: what an error estimate needs of a residual R, summed over the points.
#pragma once

#include "cpu/residual_sweep.hpp"

namespace pnc::PNC_ISA {

// A member's results are each group's sum of |R|^2, then each group's of |R|^4, and last the sum of
// -R.(dR/du)R, which is 0 unless R reads both the fields and their rates.
//
// Scratch, in vectors: those totals; the sweep's.
template <class L, class Body>
struct MomentsKernel {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename Body::Wide;
  using Sweep = ResidualSweep<L, Body>;
  static constexpr bool kCommits = true;
  const Call& call;
  const Passes<L>* passes;

  Index scratch() const { return size() + Sweep::scratch(call); }

  void run(int threads) const {
    run_segments(*this, call.batch, 512, scratch(), threads, size() * sizeof(T));
  }

  void compute(const Segment& segment, V* totals) const {
    const Index groups = call.groups;
    const T* const marks = static_cast<const T*>(call.weights);
    const bool reacts = call.velocity && formula_of<L>(call).reads(Operation::value);
    Sweep sweep(call, passes, segment, totals + size());
    for (int n = 0; n < size(); ++n) L::clear(totals[n]);
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      const auto square = sweep.forward(n);
      for (Index g = 0; g < groups; ++g) {
        const auto term = square * Wide::load(marks + g * call.points + n, segment.end - n);
        totals[g] += Wide::fold(term), totals[groups + g] += Wide::fold(term * term);
      }
      if (!reacts) continue;
      // Half the square has the derivative R in the rates, and R.(dR/du) in the values.
      sweep.seed(T(0.5) * load_weights<Wide>(nullptr, n, segment.end));
      for (int k = 0; k < call.fields; ++k) {
        const auto& seeds = sweep.field(k).seeds;
        totals[2 * groups] -= Wide::fold(seeds.of_tangent * seeds.of_value);
      }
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
