// The kernels with a result per point. Results are stored [quantity][point], so stores coalesce.
#pragma once

#include "cuda/thread.cuh"

namespace pnc::cuda {

// Calls body(b, member, part, theta, n) for the block's points, once they are in the slots from
// `x`. A thread has the same points for every part.
template <class T, bool OnChip, class Body>
__device__ __forceinline__ void for_each_point(const Launch& launch,
                                               const BlockMemory<T, OnChip>& memory, int x,
                                               Body body) {
  const Call& call = launch.call;
  PNC_ROLLED
  for (Index task = blockIdx.x; task < call.batch * launch.splits; task += gridDim.x) {
    const Index b = task / launch.splits;
    PNC_ROLLED
    for (Part part(launch); part.exists(); part.next()) {
      Member<T> member(call, b);
      const T* theta = memory.stage(member.theta, part, 0);
      member.velocity = memory.stage(member.velocity, part, 1);
      PNC_ROLLED
      for (Index first = task % launch.splits * blockDim.x; first < call.points;
           first += launch.splits * blockDim.x) {
        memory.load_points(x, member.x, call.shape.dim, first, call.points);
        __syncthreads();  // the weights and points are in place
        const Index n = first + threadIdx.x;
        if (n < call.points) body(b, member, part, theta, n);
        __syncthreads();  // and no longer needed
      }
    }
  }
}

template <class T, int W, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) jet_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  T *value = static_cast<T*>(call.out[0]), *gradient = static_cast<T*>(call.out[1]),
    *second = static_cast<T*>(call.out[2]);
  const auto body = [&](Index b, const Member<T>& member, const Part& part, const T* theta,
                        Index n) {
    JetPass<Thread<T>, W> pass(part.shape, member.box, theta, theta, memory.mine());
    part.add(value[b * call.points + n], pass.value());
    if (!gradient && !second) return;
    pass.backward();
    PNC_ROLLED
    for (int k = 0; k < (gradient ? call.shape.dim : 0); ++k)
      part.add(gradient[(b * call.shape.dim + k) * call.points + n], pass.first(k));
    pass.seconds(member.table, call.terms, [&](int sum, T total) {
      part.add(second[(b * call.sums + sum) * call.points + n], total);
    });
  };
  for_each_point(launch, memory, JetSlots(launch.part).x, body);
}

template <class T, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) taylor_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const TaylorSlots at(launch.part, call.order);
  T *whole = static_cast<T*>(call.out[0]), *each = static_cast<T*>(call.out[1]);
  const auto body = [&](Index b, const Member<T>& member, const Part& part, const T* theta,
                        Index n) {
    const TaylorPass<Thread<T>> pass{{part.shape, member.box, theta, theta, memory.mine()}, at};
    pass.run(member.table, call.terms, [&](int sum, typename Thread<T>::State features) {
      const Index row = b * call.sums + sum;
      if (whole) return part.add(whole[row * call.points + n], pass.combine(theta, features));
      PNC_ROLLED
      for (int i = 0; i < part.shape.width && part.has(i); ++i)
        each[(row * call.shape.width + part.first + i) * call.points + n] = features[i];
    });
  };
  for_each_point(launch, memory, at.x, body);
}

// Writes J, or J v; or, as the first stage of gram, the factors of sqrt(weight) [J F].
template <class T, int W, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) jacobian_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const FactorSlots at(launch.part), whole(call.shape);
  const auto body = [&](Index b, const Member<T>& member, const Part& part, const T* theta,
                        Index n) {
    const auto s = memory.mine();
    const T root = member.weights ? T(::sqrt(member.weights[n])) : T(1);
    const FactorPass<Thread<T>, W> pass(part.shape, member.box, theta, theta, s);
    pass.run(root * pass.alpha());
    if (call.kernel == Kernel::tangent)
      return part.add(static_cast<T*>(call.out[0])[b * call.points + n], pass.dot(member.velocity));
    if (call.kernel == Kernel::gram) {
      s[at.extra] = root * member.target[n];
      T* to = static_cast<T*>(launch.factors) + b * whole.factors * call.points + n;
      PNC_ROLLED
      for (int slot = 0; slot < at.z; ++slot) to[slot * call.points] = s[slot];
      PNC_ROLLED
      for (int i = 0; i < at.delta - at.z && whole.z + part.first + i < whole.delta; ++i) {
        to[(whole.z + part.first + i) * call.points] = s[at.z + i];
        to[(whole.delta + part.first + i) * call.points] = s[at.delta + i];
      }
      PNC_ROLLED
      for (int k = 0; k < at.factors - at.shift; ++k)
        part.add(to[(whole.shift + k) * call.points], s[at.shift + k]);
      return;
    }
    T* const row = static_cast<T*>(call.out[0]) + b * call.shape.parameters() * call.points + n;
    PNC_ROLLED
    for (int k = 0; k < at.blocks(part.shape); ++k) {
      const Block block = at.block(part.shape, k);
      const bool by_rows = k < 2 * part.shape.depth && k % 2 == 0,
                 shared = k > 2 * part.shape.depth;
      T* to = row + part.place(block.offset) * call.points;
      PNC_ROLLED
      for (int i = 0; i < block.rows && part.has(i); ++i) {
        const T left = s[block.left + i];
        PNC_ROLLED
        for (int j = 0; j < block.columns && (by_rows || shared || part.has(j));
             ++j, to += call.points)
          *to = left * s[block.right + j] + (shared && part.first ? *to : T(0));
      }
    }
  };
  for_each_point(launch, memory, at.x, body);
}

}  // namespace pnc::cuda
