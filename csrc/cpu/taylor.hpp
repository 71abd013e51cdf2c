// The Taylor kernel: derivatives of any order, of u or of each function that its head combines.
#pragma once

#include "cpu/passes.hpp"
#include "cpu/products.hpp"
#include "model/taylor.hpp"

namespace pnc::PNC_ISA {

// Writes the table's sums, `step` apart, for a pass that has its values. Each is that of u, or with
// `each`, one for every function that the head combines.
template <class L>
__attribute__((noinline)) void differentiate_lane(const TaylorPass<L> pass, const Call& call,
                                                  typename L::V* found, int step, bool each) {
  const int w = call.shape.width;
  const auto* table = static_cast<const typename L::T*>(call.table);
  pass.differentiate(table, call.terms, [&](int sum, typename L::V* features) PNC_LAMBDA {
    if (!each) found[sum * step] = pass.combine(pass.theta, features);
    for (int i = 0; i < (each ? w : 0); ++i) found[(sum * w + i) * step] = features[i];
  });
}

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
    for (Index first = segment.begin; first < segment.end; first += kGroups * L::kCount) {
      const Index left = segment.end - first, groups = lesser(kGroups, ceil_div(left, L::kCount));
      for (int g = 0; g < groups; ++g) {
        load_points<L>(slots + at.x, member.x, call.shape.dim, first + g * L::kCount, call.points);
        pass.values();
        differentiate_lane(pass, call, found + g, kGroups, !call.out[0]);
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
