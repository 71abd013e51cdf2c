// The Taylor kernel: derivatives of any order, of u or of each function that its head combines.
#pragma once

#include "cpu/passes.hpp"
#include "model/taylor.hpp"

namespace pnc::PNC_ISA {

// Features go to rows that lie far apart, so those of a few lanes are gathered first.
template <class L>
struct TaylorKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = false;
  static constexpr int kGroups = 256 / kVectorBytes;
  const Call& call;

  void run(int threads) const {
    const int slots = TaylorSlots(call.shape, call.order).count;
    run_segments(*this, call.batch, 128, slots + Staged<L>::scratch(call) + kGroups * rows(),
                 threads);
  }

  void compute(const Segment& segment, V* slots) const {
    const TaylorSlots at(call.shape, call.order);
    const Staged<L> member(call, segment, slots + at.count);
    const TaylorPass<L> pass{{call.shape, member.box, member.theta, member.forward, slots}, at};
    V* const found = slots + at.count + Staged<L>::scratch(call);
    T* const out = static_cast<T*>(call.out[0] ? call.out[0] : call.out[1]);
    const int w = call.shape.width;
    for (Index first = segment.begin; first < segment.end; first += kGroups * L::kCount) {
      const Index left = segment.end - first, groups = lesser(kGroups, ceil_div(left, L::kCount));
      for (int g = 0; g < groups; ++g) {
        load_points<L>(slots + at.x, member.x, call.shape.dim, first + g * L::kCount, call.points);
        pass.run(member.table, call.terms, [&](int sum, V* features) PNC_LAMBDA {
          if (call.out[0]) found[sum * kGroups + g] = pass.combine(member.theta, features);
          for (int i = 0; i < (call.out[0] ? 0 : w); ++i)
            found[(sum * w + i) * kGroups + g] = features[i];
        });
      }
      for (Index row = 0, count = rows(); row < count; ++row)
        for (int g = 0; g < groups; ++g)
          L::store(out + (segment.member * count + row) * call.points + first + g * L::kCount,
                   found[row * kGroups + g], left - g * L::kCount);
    }
  }

 private:
  Index rows() const { return Index(call.sums) * (call.out[0] ? 1 : call.shape.width); }
};

}  // namespace pnc::PNC_ISA
