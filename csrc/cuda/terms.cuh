// The kernels of the model of terms.
#pragma once

#include "cuda/pointwise.cuh"
#include "cuda/pullback.cuh"
#include "model/terms.hpp"

namespace pnc::cuda {

// What TermsPass adds its gradient to. The slot `one` holds 1.
template <class T>
struct BlockSums {
  using State = typename Thread<T>::State;
  const BlockOuter<T>& outer;
  State one;

  __device__ __forceinline__ void sum(int offset, int count, State entries) const {
    outer.add(offset, 1, count, 0, one, entries);
  }

  __device__ __forceinline__ void products(int offset, int rows, int columns, int count, State left,
                                           State right) const {
    PNC_ROLLED
    for (int n = 0; n < count; ++n)
      outer.add(offset, rows, columns, columns, left + n * rows, right + n * columns);
  }
};

// The pullback has no gradient in the velocity.
struct NoSums {
  template <class... Arguments>
  __device__ __forceinline__ void sum(Arguments...) const {}
  template <class... Arguments>
  __device__ __forceinline__ void products(Arguments...) const {}
};

// The jet, or J v.
template <class T, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) terms_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const TermsSlots at(call.shape, call.sums, false);
  const auto body = [&](Index b, const Member<T>& member, const Part&, const T* theta, Index n) {
    TermsPass<Thread<T>> pass{call.shape,      at,           member.box, theta,
                              member.velocity, member.table, call.terms, call.sums,
                              memory.mine(),   {},           {}};
    const auto entry = [&](int which, Index rows, Index row) -> T& {
      return static_cast<T*>(call.out[which])[(b * rows + row) * call.points + n];
    };
    pass.run(call.out[1] || call.sums);
    entry(0, 1, 0) = call.kernel == Kernel::jet ? pass.value : pass.moved;
    for (int k = 0; k < (call.out[1] ? call.shape.dim : 0); ++k)
      entry(1, call.shape.dim, k) = pass.first(k);
    for (int sum = 0; sum < call.sums; ++sum) entry(2, call.sums, sum) = pass.second(sum);
  };
  for_each_point(launch, memory, at.x, body);
}

template <class T, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) terms_pullback_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const TermsSlots at(call.shape, call.sums, true);
  const auto body = [&](const Member<T>& member, const T* theta, const T* velocity,
                        const ThreadWeights<T>& weights, const BlockOuter<T>& outer) {
    const auto s = memory.mine();
    TermsPass<Thread<T>> pass{call.shape, at,        member.box, theta, velocity, member.table,
                              call.terms, call.sums, s,          {},    {}};
    s[at.count] = 1;
    pass.run(call.cotangents[1] || call.sums);
    pass.pull_back(weights, BlockSums<T>{outer, s + at.count}, NoSums{}, call.out[2]);
  };
  pull_back_each_point(launch, memory, at.x, at.pulled_y, body);
}

}  // namespace pnc::cuda
