// The kernels with a result per point: jet and jacobian.
#pragma once

#include "cpu/segments.hpp"
#include "model/jet.hpp"

namespace pnc::PNC_ISA {

template <class L, int W>
struct JetKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = false;
  const Call& call;

  void run(int threads) const {
    if (call.out[1])
      cpu::advise_huge_pages(call.out[1], call.batch * call.shape.dim * call.points * sizeof(T));
    run_segments(*this, 128, JetSlots(call.shape).count, threads);
  }

  void compute(Index b, Index begin, Index end, V* slots) const {
    const Member<T> member(call, b);
    const Index points = call.points;
    const int dim = call.shape.dim;
    T *value = static_cast<T*>(call.out[0]), *gradient = static_cast<T*>(call.out[1]),
      *second = static_cast<T*>(call.out[2]);
    JetPass<L, W> pass(call.shape, member.box, member.theta, slots);
    for (Index n = begin; n < end; n += L::kCount) {
      load_points<L>(slots + pass.at.x, member.x, dim, n, points);
      L::store(value + b * points + n, pass.value(), end - n);
      if (!gradient && !second) continue;
      pass.backward();
      if (gradient)
        for (int k = 0; k < dim; ++k)
          L::store(gradient + (b * dim + k) * points + n, pass.first(k), end - n);
      pass.seconds(member.table, call.terms, [&](int sum, V total) PNC_LAMBDA {
        L::store(second + (b * call.sums + sum) * points + n, total, end - n);
      });
    }
  }
};

// Bound by memory, so it factors a run of points first, and then writes that run of each row.
template <class L, int W>
struct JacobianKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = false;
  static constexpr int kRun = 1024 / sizeof(T), kGroups = kRun / L::kCount;
  const Call& call;

  void run(int threads) const {
    cpu::advise_huge_pages(call.out[0],
                           call.batch * call.shape.parameters() * call.points * sizeof(T));
    run_segments(*this, kRun, std::size_t(kGroups) * FactorSlots(call.shape).count, threads);
  }

  void compute(Index b, Index begin, Index end, V* slots) const {
    const Member<T> member(call, b);
    const Shape shape = call.shape;
    const FactorSlots at(shape);
    const Index points = call.points;
    T* jacobian = static_cast<T*>(call.out[0]) + b * shape.parameters() * points;
    // A result too large for the caches goes around them, if its rows fill whole lines.
    const bool streamed =
        call.batch * shape.parameters() * points * sizeof(T) > (16 << 20) &&
        (reinterpret_cast<std::uintptr_t>(jacobian) | points * sizeof(T)) % 64 == 0;
    for (Index n = begin; n < end; n += kRun) {
      const Index count = lesser(kRun, end - n);
      const int groups = int(ceil_div(count, L::kCount));
      for (int g = 0; g < groups; ++g)
        factor_rows<L, W>(call, member, slots + g * at.count, n + g * L::kCount, L::splat(1));
      T* row = jacobian + n;
      for (int k = 0; k < at.blocks(shape); ++k) {
        const Block block = at.block(shape, k);
        for (int i = 0; i < block.rows; ++i)
          for (int j = 0; j < block.columns; ++j, row += points)
            for (int g = 0; g < groups; ++g) {
              const V* s = slots + g * at.count;
              const V entries = s[block.left + i] * s[block.right + j];
              if (streamed)
                L::stream(row + g * L::kCount, entries);
              else
                L::store(row + g * L::kCount, entries, count - g * L::kCount);
            }
      }
    }
    L::finish_streaming();
  }
};

}  // namespace pnc::PNC_ISA
