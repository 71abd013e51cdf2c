// The kernels with a result per point. Results are stored [quantity][point], so stores coalesce.
#pragma once

#include "cuda/thread.cuh"
#include "model/factors.hpp"
#include "model/jet.hpp"

namespace pnc::cuda {

// Calls body(b, member, theta, n) for the block's points, once they are in the slots from `x`.
template <class T, bool OnChip, class Body>
__device__ __forceinline__ void for_each_point(const Launch& launch,
                                               const BlockMemory<T, OnChip>& memory, int x,
                                               Body body) {
  const Call& call = launch.call;
  PNC_ROLLED
  for (Index task = blockIdx.x; task < call.batch * launch.splits; task += gridDim.x) {
    const Index b = task / launch.splits;
    const Member<T> member(call, b);
    const T* theta = memory.stage(member.theta, call.shape.parameters(), 0);
    PNC_ROLLED
    for (Index first = task % launch.splits * blockDim.x; first < call.points;
         first += launch.splits * blockDim.x) {
      memory.load_points(x, member.x, call.shape.dim, first, call.points);
      __syncthreads();  // the weights and points are in place
      const Index n = first + threadIdx.x;
      if (n < call.points) body(b, member, theta, n);
      __syncthreads();  // and no longer needed
    }
  }
}

template <class T, int W, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) jet_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  T *value = static_cast<T*>(call.out[0]), *gradient = static_cast<T*>(call.out[1]),
    *second = static_cast<T*>(call.out[2]);
  const auto body = [&](Index b, const Member<T>& member, const T* theta, Index n) {
    JetPass<Thread<T>, W> pass(call.shape, member.box, theta, theta, memory.mine());
    value[b * call.points + n] = pass.value();
    if (!gradient && !second) return;
    pass.backward();
    if (gradient)
      for (int k = 0; k < call.shape.dim; ++k)
        gradient[(b * call.shape.dim + k) * call.points + n] = pass.first(k);
    pass.seconds(member.table, call.terms, [&](int sum, T total) {
      second[(b * call.sums + sum) * call.points + n] = total;
    });
  };
  for_each_point(launch, memory, JetSlots(call.shape).x, body);
}

// Writes J, or J v; or, as the first stage of gram, the factors of sqrt(weight) [J F].
template <class T, int W, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) jacobian_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const FactorSlots at(call.shape);
  const auto body = [&](Index b, const Member<T>& member, const T* theta, Index n) {
    const auto s = memory.mine();
    const T root = member.weights ? T(::sqrt(member.weights[n])) : T(1);
    const FactorPass<Thread<T>, W> pass(call.shape, member.box, theta, theta, s);
    pass.run(root * pass.alpha());
    if (call.kernel == Kernel::tangent) {
      static_cast<T*>(call.out[0])[b * call.points + n] = pass.dot(member.velocity);
      return;
    }
    if (call.kernel == Kernel::gram) {
      s[at.extra] = root * member.target[n];
      T* to = static_cast<T*>(launch.factors) + b * at.factors * call.points + n;
      PNC_ROLLED
      for (int slot = 0; slot < at.factors; ++slot) to[slot * call.points] = s[slot];
      return;
    }
    T* to = static_cast<T*>(call.out[0]) + b * call.shape.parameters() * call.points + n;
    PNC_ROLLED
    for (int k = 0; k < at.blocks(call.shape); ++k) {
      const Block block = at.block(call.shape, k);
      PNC_ROLLED
      for (int i = 0; i < block.rows; ++i) {
        const T left = s[block.left + i];
        PNC_ROLLED
        for (int j = 0; j < block.columns; ++j, to += call.points) *to = left * s[block.right + j];
      }
    }
  };
  for_each_point(launch, memory, at.x, body);
}

}  // namespace pnc::cuda
