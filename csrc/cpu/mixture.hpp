// The kernels of a Gaussian mixture: jet, tangent, jacobian and pullback.
#pragma once

#include "cpu/formula.hpp"
#include "cpu/passes.hpp"
#include "cpu/slope.hpp"
#include "model/mixture.hpp"

namespace pnc::PNC_ISA {

template <class L>
PNC_INLINE MixturePass<L> mixture_pass(const Call& call, const Member<typename L::T>& member,
                                       typename L::V* slots, bool keeps = false) {
  const MixtureSlots at(call.shape, call.sums, keeps);
  return MixturePass<L>{call.shape, at,    member.theta,    member.velocity, member.table,
                        call.terms, slots, typename L::V{}, typename L::V{}};
}

// An `emit` for the pass, which adds a component's entries to the totals.
template <class V>
PNC_INLINE auto adding_to(V* totals, const Shape& shape) {
  return [totals, size = shape.component_size()](int offset, const V* entries) PNC_LAMBDA {
    PNC_UNROLL_FEW
    for (int p = 0; p < size; ++p) totals[offset + p] += entries[p];
  };
}

template <class L>
struct MixtureKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = false;
  const Call& call;

  void run(int threads) const {
    run_segments(*this, call.batch, 128, MixtureSlots(call.shape, call.sums).count, threads);
  }

  void compute(const Segment& segment, V* slots) const {
    const Member<T> member(call, segment.member);
    auto pass = mixture_pass<L>(call, member, slots);
    const int dim = call.shape.dim, size = call.shape.component_size();
    for (Index n = segment.begin; n < segment.end; n += L::kCount) {
      const auto store = [&](int which, Index rows, Index row, V value) PNC_LAMBDA {
        L::store(static_cast<T*>(call.out[which]) + (segment.member * rows + row) * call.points + n,
                 value, segment.end - n);
      };
      load_points<L>(slots + pass.at.x, member.x, dim, n, call.points);
      if (call.kernel == Kernel::jacobian) {
        pass.row(L::splat(1), [&](int offset, const V* entries) PNC_LAMBDA {
          for (int p = 0; p < size; ++p) store(0, call.shape.parameters(), offset + p, entries[p]);
        });
        continue;
      }
      pass.run(call.out[1] || call.out[2]);
      store(0, 1, 0, call.kernel == Kernel::jet ? pass.value : pass.moved);
      if (call.out[3]) store(3, 1, 0, pass.moved);
      for (int k = 0; k < (call.out[1] ? dim : 0); ++k) store(1, dim, k, pass.first(k));
      for (int sum = 0; sum < call.sums; ++sum)
        store(2, call.sums, sum, slots[pass.at.seconds + sum]);
    }
  }
};

// The pullback kernel's body.
template <class L>
class MixtureBody {
  using V = typename L::V;
  const Call& call;
  const Member<typename L::T> member;
  const MixturePass<L> pass;

  const Seeds<L>& seeds;

 public:
  using Wide = L;
  using Totals = Slope<L>;

  static Index scratch(const Call& c) { return MixtureSlots(c.shape, c.sums).count; }

  MixtureBody(const Call& c, const Passes<L>*, const Segment& segment, V* scratch,
              const Seeds<L>& own)
      : call(c), member(c, segment.member), pass(mixture_pass<L>(c, member, scratch)), seeds(own) {}

  const V* pull_back(Index n, V* totals, bool) const {
    load_points<L>(pass.state + pass.at.x, member.x, call.shape.dim, n, call.points);
    pass.pull_back(seeds, adding_to(totals, call.shape));
    return pass.state + pass.at.pulled_x;
  }

  void finish(V*, V*) {}
};

}  // namespace pnc::PNC_ISA
