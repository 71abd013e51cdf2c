// The residual kernel: the mean of (Jv - F)^2, and of J^T (Jv - F).
#pragma once

#include "cpu/equations.hpp"
#include "cpu/slope.hpp"

namespace pnc::PNC_ISA {

// Scratch, in vectors: the slope's totals; the slots of kGroups lanes, so that a total is loaded
// and stored once for them all; the assembler's.
template <class L>
struct ResidualKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = true;
  static constexpr int kGroups = 16;
  const Call& call;
  const Passes<L>& passes;

  void run(int threads) const {
    const std::size_t totals = Slope<L>::size(call.shape);
    const std::size_t scratch =
        totals + kGroups * Run<V>::step_for(call.shape) + Assembler<L>::scratch(call);
    run_segments(*this, call.batch, 512, scratch, threads, totals * sizeof(T));
  }

  void compute(const Segment& segment, V* scratch) const {
    const Slope<L> slope{call, scratch};
    Run<V> run{scratch + slope.size(call.shape), nullptr, Run<V>::step_for(call.shape)};
    V* const full = run.first + kGroups * run.step;
    Assembler<L> assemble(call, passes, segment, full);
    const Staged<L>& member = assemble.member();
    slope.clear();
    for (Index n = segment.begin; n < segment.end;) {
      for (run.end = run.first; run.end < full && n < segment.end; run.end += run.step) {
        const auto [scale, target] = assemble(run.end, n);
        const V moved = member.velocity ? scale * passes.dot(call.shape, member, run.end) : V{};
        slope.weigh(run.end, scale, moved - target,
                    load_weights<L>(member.weights, n, segment.end));
        n += L::kCount;
      }
      slope.add(run);
    }
    slope.reduce();
  }

  void commit(Index b, bool first, V* scratch) const {
    Slope<L>{call, scratch}.commit(b, first, call.out[1], call.out[0]);
  }
};

}  // namespace pnc::PNC_ISA
