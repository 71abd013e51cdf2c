// The residual kernel: the mean of (Jv - F)^2, and of J^T (Jv - F).
#pragma once

#include "cpu/passes.hpp"
#include "cpu/segments.hpp"

namespace pnc::PNC_ISA {

// Scratch, in vectors: `totals`, one per parameter and one for the loss, each with a sum per lane;
// then the slots of kGroups lanes, so that a total is loaded and stored once for them all.
template <class L>
struct ResidualKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = true;
  static constexpr int kGroups = 4, kRows = kRegisters == 32 ? 4 : 2;
  const Call& call;
  const Passes<L>& passes;

  int totals() const { return int(ceil_div(call.shape.parameters() + 1, L::kCount)) * L::kCount; }

  void run(int threads) const {
    const std::size_t slots = std::size_t(kGroups) * FactorSlots(call.shape).count;
    run_segments(*this, 512, totals() + slots + pose_scratch(call), threads, totals() * sizeof(T));
  }

  void compute(Index b, Index begin, Index end, V* total) const {
    const Member<T> member(call, b);
    const Shape shape = call.shape;
    const FactorSlots at(shape);
    const int padded = totals();
    V* slots = total + padded;
    for (int p = 0; p < padded; ++p) total[p] = V{};
    for (Index n = begin; n < end; n += kGroups * L::kCount) {
      V weighted[kGroups];
      for (int g = 0; g < kGroups; ++g) {
        const Index first = n + g * L::kCount;
        V* s = slots + g * at.count;
        const auto [scale, target] =
            pose(call, passes, member, s, slots + kGroups * at.count, first);
        V r = -target;
        if (member.velocity) r += scale * passes.dot(shape, member, s);
        const V pull = r * load_weights<L>(member.weights, first, end);
        total[shape.parameters()] += pull * r;
        weighted[g] = pull * scale;
      }
      for (int k = 0; k < at.blocks(shape); ++k)
        add_block(at.block(shape, k), slots, at.count, weighted, total);
    }
    for (int p = 0; p < padded; p += L::kCount) total[p / L::kCount] = L::sums(total + p);
  }

  void commit(Index b, bool first, bool, const V* total) const {
    const int m = call.shape.parameters();
    const T mean = T(1) / T(call.points), *sums = reinterpret_cast<const T*>(total);
    T *loss = static_cast<T*>(call.out[0]) + b, *slope = static_cast<T*>(call.out[1]) + b * m;
    *loss = (first ? 0 : *loss) + sums[m] * mean;
    for (int p = 0; p < m; ++p) slope[p] = (first ? 0 : slope[p]) + sums[p] * mean;
  }

 private:
  static PNC_INLINE void add_block(const Block& block, const V* slots, int stride,
                                   const V (&weighted)[kGroups], V* total) {
    int i = 0;
    for (; i + kRows <= block.rows; i += kRows)
      add_rows<kRows>(block, i, slots, stride, weighted, total);
    for (; i < block.rows; ++i) add_rows<1>(block, i, slots, stride, weighted, total);
  }

  template <int Rows>
  static PNC_INLINE void add_rows(const Block& block, int i, const V* slots, int stride,
                                  const V (&weighted)[kGroups], V* total) {
    V left[Rows][kGroups];
    PNC_UNROLL
    for (int r = 0; r < Rows; ++r) {
      PNC_UNROLL
      for (int g = 0; g < kGroups; ++g)
        left[r][g] = slots[g * stride + block.left + i + r] * weighted[g];
    }
    V* row = total + block.offset + i * block.columns;
    for (int j = 0; j < block.columns; ++j) {
      V right[kGroups];
      PNC_UNROLL
      for (int g = 0; g < kGroups; ++g) right[g] = slots[g * stride + block.right + j];
      PNC_UNROLL
      for (int r = 0; r < Rows; ++r) {
        V sum = row[r * block.columns + j];
        PNC_UNROLL
        for (int g = 0; g < kGroups; ++g) sum += left[r][g] * right[g];
        row[r * block.columns + j] = sum;
      }
    }
  }
};

}  // namespace pnc::PNC_ISA
