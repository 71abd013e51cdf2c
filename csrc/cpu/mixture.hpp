// The kernels of a Gaussian mixture: jet, tangent, jacobian and pullback.
#pragma once

#include "cpu/passes.hpp"
#include "cpu/slope.hpp"
#include "model/mixture.hpp"

namespace pnc::PNC_ISA {

template <class L>
PNC_INLINE MixturePass<L> mixture_pass(const Call& call, const Member<typename L::T>& member,
                                       typename L::V* slots) {
  const MixtureSlots at(call.shape, call.sums);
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
      for (int k = 0; k < (call.out[1] ? dim : 0); ++k) store(1, dim, k, pass.first(k));
      for (int sum = 0; sum < call.sums; ++sum)
        store(2, call.sums, sum, slots[pass.at.seconds + sum]);
    }
  }
};

// Scratch, in vectors: the totals, as Slope keeps them; the pass's slots.
template <class L>
struct MixturePullbackKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = true;
  const Call& call;

  void run(int threads) const {
    const std::size_t totals = Slope<L>::size(call.shape);
    run_segments(*this, call.batch, 512, totals + MixtureSlots(call.shape, call.sums).count,
                 threads, totals * sizeof(T));
  }

  void compute(const Segment& segment, V* scratch) const {
    const Slope<L> slope{call, scratch};
    const Member<T> member(call, segment.member);
    const auto pass = mixture_pass<L>(call, member, scratch + slope.size(call.shape));
    const int dim = call.shape.dim;
    T* const in_x = static_cast<T*>(call.out[2]);
    slope.clear();
    for (Index n = segment.begin; n < segment.end; n += L::kCount) {
      load_points<L>(pass.state + pass.at.x, member.x, dim, n, call.points);
      const Cotangents<T, V, LoadSome<L>> weights(call, segment.member, n, {segment.end - n});
      pass.pull_back(weights, adding_to(scratch, call.shape));
      for (int k = 0; k < (in_x ? dim : 0); ++k)
        L::store(in_x + (segment.member * dim + k) * call.points + n,
                 pass.state[pass.at.pulled_x + k], segment.end - n);
    }
    slope.reduce();
  }

  void commit(Index b, bool first, V* scratch) const {
    Slope<L>{call, scratch}.commit(b, first, call.out[1], nullptr);
  }
};

}  // namespace pnc::PNC_ISA
