// The kernels with a result per point: jet and jacobian.
#pragma once

#include "cpu/passes.hpp"
#include "cpu/segments.hpp"

namespace pnc::PNC_ISA {

template <class L>
struct JetKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = false;
  const Call& call;
  const Passes<L>& passes;

  void run(int threads) const {
    if (call.out[1])
      cpu::advise_huge_pages(call.out[1], call.batch * call.shape.dim * call.points * sizeof(T));
    run_segments(*this, 128, JetSlots(call.shape).count + call.sums, threads);
  }

  void compute(Index b, Index begin, Index end, V* slots) const {
    const Member<T> member(call, b);
    const Index points = call.points;
    const int dim = call.shape.dim;
    T *value = static_cast<T*>(call.out[0]), *gradient = static_cast<T*>(call.out[1]),
      *second = static_cast<T*>(call.out[2]);
    JetPass<L, 0> jet(call.shape, member.box, member.theta, slots);
    V* seconds = slots + jet.at.count;
    for (Index n = begin; n < end; n += L::kCount) {
      load_points<L>(slots + jet.at.x, member.x, dim, n, points);
      passes.run(jet, member.table, call.terms, gradient || second ? seconds : nullptr);
      L::store(value + b * points + n, jet.alpha * jet.output, end - n);
      if (gradient)
        for (int k = 0; k < dim; ++k)
          L::store(gradient + (b * dim + k) * points + n, jet.first(k), end - n);
      for (int sum = 0; sum < call.sums; ++sum)
        L::store(second + (b * call.sums + sum) * points + n, seconds[sum], end - n);
    }
  }
};

// Bound by memory, so it factors a run of points first, and then writes that run of each row while
// it fetches the next row's. That is faster than stores which bypass the caches.
template <class L>
struct JacobianKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = false;
  const Call& call;
  const Passes<L>& passes;
  Index groups = 4096 / kVectorBytes;  // of a run: a page of each row, or less

  void run(int threads) {
    const Index slots = FactorSlots(call.shape).count, lanes = ceil_div(call.points, L::kCount);
    const Index cached = (640 << 10) / kVectorBytes / slots;
    groups = greater(4, lesser(lesser(groups, cached), ceil_div(call.batch * lanes, threads)));
    cpu::advise_huge_pages(call.out[0],
                           call.batch * call.shape.parameters() * call.points * sizeof(T));
    run_segments(*this, groups * L::kCount, groups * slots, threads);
  }

  void compute(Index b, Index begin, Index end, V* slots) const {
    const Member<T> member(call, b);
    const Shape shape = call.shape;
    const FactorSlots at(shape);
    const Index points = call.points, stride = at.count;
    T* jacobian = static_cast<T*>(call.out[0]) + b * shape.parameters() * points;
    for (Index n = begin; n < end; n += groups * L::kCount) {
      const Index count = lesser(groups * L::kCount, end - n);
      for (Index g = 0; g * L::kCount < count; ++g) {
        load_points<L>(slots + g * stride + at.x, member.x, shape.dim, n + g * L::kCount, points);
        passes.factor(shape, member, slots + g * stride);
      }
      T* row = jacobian + n;
      for (int k = 0; k < at.blocks(shape); ++k) {
        const Block block = at.block(shape, k);
        for (int i = 0; i < block.rows; ++i)
          for (int j = 0; j < block.columns; ++j, row += points)
            write(slots + block.left + i, slots + block.right + j, stride, row, count, points);
      }
    }
  }

 private:
  static PNC_INLINE void write(const V* left, const V* right, Index stride, T* to, Index count,
                               Index next_row) {
    PNC_UNROLL_FEW
    for (; count >= L::kCount;
         count -= L::kCount, to += L::kCount, left += stride, right += stride) {
      __builtin_prefetch(to + next_row);  // never faults, so it may point past the last row
      L::store(to, *left * *right);
    }
    if (count) L::store(to, *left * *right, count);
  }
};

}  // namespace pnc::PNC_ISA
