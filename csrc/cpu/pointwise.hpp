// The kernels with a result per point: jet, tangent and jacobian.
#pragma once

#include "cpu/equations.hpp"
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
    run_segments(*this, call.batch, 128, FactorSlots(call.shape).count + Jets<L>::scratch(call),
                 threads);
  }

  void compute(const Segment& segment, V* scratch) const {
    const Index points = call.points, b = segment.member, end = segment.end;
    const int dim = call.shape.dim;
    T *value = static_cast<T*>(call.out[0]), *gradient = static_cast<T*>(call.out[1]),
      *second = static_cast<T*>(call.out[2]);
    T* const moved = static_cast<T*>(call.out[3]);
    V* const factors = scratch + Jets<L>::scratch(call);
    Jets<L> jets(call, passes, segment, scratch);
    auto& jet = jets.jet;
    if (moved) keep_factors(jet, factors);
    for (Index n = segment.begin; n < end; n += L::kCount) {
      jets.run(n, gradient || second || moved);
      L::store(value + b * points + n, jet.alpha * jet.output, end - n);
      if (gradient)
        for (int k = 0; k < dim; ++k)
          L::store(gradient + (b * dim + k) * points + n, jet.first(k), end - n);
      for (int sum = 0; sum < call.sums; ++sum)
        L::store(second + (b * call.sums + sum) * points + n, jets.seconds[sum], end - n);
      if (!moved) continue;
      complete_factors(jet, factors);
      L::store(moved + b * points + n, jet.alpha * passes.dot(call.shape, jets.member, factors),
               end - n);
    }
  }
};

template <class L>
struct TangentKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = false;
  const Call& call;
  const Passes<L>& passes;

  void run(int threads) const {
    const int scratch = FactorSlots(call.shape).count + Staged<L>::scratch(call);
    run_segments(*this, call.batch, 128, scratch, threads);
  }

  void compute(const Segment& segment, V* slots) const {
    const Staged<L> member(call, segment, slots + FactorSlots(call.shape).count);
    T* const out = static_cast<T*>(call.out[0]) + segment.member * call.points;
    for (Index n = segment.begin; n < segment.end; n += L::kCount) {
      const V alpha = passes.factor(call, member, slots, n, false);
      L::store(out + n, alpha * passes.dot(call.shape, member, slots), segment.end - n);
    }
  }
};

// Bound by memory, so it factors a run of points first, and then writes that run of each row while
// it fetches the next row's. That is faster than stores which bypass the caches. But the two wait
// in different queues, so a J that is too large to stay cached has every third row written by
// those.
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
    cpu::advise_huge_pages(call.out[0], bytes());
    run_segments(*this, call.batch, groups * L::kCount, groups * slots + Staged<L>::scratch(call),
                 threads);
  }

  void compute(const Segment& segment, V* slots) const {
    const Shape shape = call.shape;
    const FactorSlots at(shape);
    const Staged<L> member(call, segment, slots + groups * at.count);
    const Index points = call.points, stride = at.count, end = segment.end;
    T* jacobian = static_cast<T*>(call.out[0]) + segment.member * shape.parameters() * points;
    for (Index n = segment.begin; n < end; n += groups * L::kCount) {
      const Index count = lesser(groups * L::kCount, end - n);
      for (Index g = 0; g * L::kCount < count; ++g)
        passes.factor(call, member, slots + g * stride, n + g * L::kCount, true);
      T* row = jacobian + n;
      for (int k = 0; k < at.blocks(shape); ++k) {
        const Block block = at.block(shape, k);
        const Index apart = block.columns * points;
        int i = 0;
        for (; streams() && i + 3 <= block.rows; i += 3, row += 2 * apart)
          for (int j = 0; j < block.columns; ++j, row += points)
            write_three(slots + block.left + i, slots + block.right + j, stride, row, count, apart,
                        j + 1 < block.columns ? points : points + 2 * apart);
        for (; i < block.rows; ++i)
          for (int j = 0; j < block.columns; ++j, row += points)
            write(slots + block.left + i, slots + block.right + j, stride, row, count, points);
      }
    }
    L::finish_streams();
  }

 private:
  Index bytes() const { return call.batch * call.shape.parameters() * call.points * sizeof(T); }

  bool streams() const {
    const auto address = reinterpret_cast<std::uintptr_t>(call.out[0]);
    return L::kStreams && bytes() > 32 << 20 && (address | call.points * sizeof(T)) % 64 == 0;
  }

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

  // Rows that lie `apart`, and share their right factor. `count` is a whole number of vectors.
  static PNC_INLINE void write_three(const V* left, const V* right, Index stride, T* to,
                                     Index count, Index apart, Index next_row) {
    for (const T* end = to + count; to < end; to += L::kCount, left += stride, right += stride) {
      const V shared = *right;
      PNC_UNROLL
      for (int r = 0; r < 2; ++r) {
        __builtin_prefetch(to + r * apart + next_row, 0, 2);
        L::store(to + r * apart, left[r] * shared);
      }
      L::stream(to + 2 * apart, left[2] * shared);
    }
  }
};

}  // namespace pnc::PNC_ISA
