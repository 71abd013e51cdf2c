// What the four CPU kernels share: segments of points, and loading them into lanes.
#pragma once

#include "cpu/lanes.hpp"
#include "cpu/threads.hpp"
#include "model/call.hpp"
#include "model/factors.hpp"

namespace pnc::PNC_ISA {

// Fills d slots with the points from `first`. Lanes past `end` repeat the last point.
template <class L>
__attribute__((noinline)) void load_points(typename L::V* slots, const typename L::T* x, int dim,
                                           Index first, Index end) {
  using V = typename L::V;
  // Whole vectors may read into the following points, but not past the last one.
  if ((first + L::kCount) * dim + L::kCount <= end * dim) {
    for (int k = 0; k < dim; k += L::kCount) {
      V rows[L::kCount];
      PNC_UNROLL
      for (int i = 0; i < L::kCount; ++i) rows[i] = L::load(x + (first + i) * dim + k);
      L::transpose(rows);
      PNC_UNROLL
      for (int i = 0; i < L::kCount; ++i)
        if (k + i < dim) slots[k + i] = rows[i];
    }
    return;
  }
  for (int i = 0; i < L::kCount; ++i) {
    const auto* point = x + lesser(first + i, end - 1) * dim;
    for (int k = 0; k < dim; ++k) slots[k][i] = point[k];
  }
}

// The weights of the points from `first`, and 0 past `end`.
template <class L>
PNC_INLINE typename L::V load_weights(const typename L::T* weights, Index first, Index end) {
  if (weights) return L::load(weights + lesser(first, end), end - first);
  auto ones = L::splat(1);
  for (Index i = greater(end - first, 0); i < L::kCount; ++i) ones[i] = 0;
  return ones;
}

// Fills a lane's slots with `factor` times J's rows. Not inlined: three kernels call it.
template <class L, int W>
__attribute__((noinline)) void factor_rows(const Call& call, const Member<typename L::T>& member,
                                           typename L::V* slots, Index first,
                                           const typename L::V& factor) {
  const FactorPass<L, W> pass(call.shape, member.box, member.theta, slots);
  load_points<L>(slots + pass.at.x, member.x, call.shape.dim, first, call.points);
  pass.run(factor);
}

// Runs a kernel K over segments of at least `least` points, and at most 64 of them per member.
// K has compute(member, begin, end, scratch) and, if it sums over points, commit(member, is_first,
// is_last, scratch).
template <class K>
void run_segments(const K& kernel, Index least, std::size_t scratch_vectors, int threads) {
  struct Context {
    const K& kernel;
    Index length, points;
  };
  const Index points = kernel.call.points, length = least * ceil_div(points, least * 64);
  const Context context{kernel, length, points};
  cpu::Job job{kernel.call.batch,
               ceil_div(points, length),
               scratch_vectors * kVectorBytes,
               &context,
               nullptr,
               nullptr};
  job.compute = [](const void* data, Index member, Index segment, void* scratch) {
    const auto& c = *static_cast<const Context*>(data);
    c.kernel.compute(member, segment * c.length, lesser((segment + 1) * c.length, c.points),
                     static_cast<typename K::V*>(scratch));
  };
  if constexpr (K::kCommits)
    job.commit = [](const void* data, Index member, Index segment, void* scratch) {
      const auto& c = *static_cast<const Context*>(data);
      c.kernel.commit(member, segment == 0, (segment + 1) * c.length >= c.points,
                      static_cast<typename K::V*>(scratch));
    };
  cpu::run_job(job, threads);
}

}  // namespace pnc::PNC_ISA
