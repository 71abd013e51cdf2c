// The residual kernel. For each run of points, a thread first takes a point and finds its weighted
// residual; then it takes parameters, and sums their entries of J against those residuals.
// If the model goes by parts, the tangent kernel has first summed J v over them.
#pragma once

#include "cuda/thread.cuh"

namespace pnc::cuda {

// The sum over the block, in a fixed order. Only thread 0 gets it.
template <class T>
__device__ __forceinline__ T block_sum(T value, T* reduction) {
  for (int step = kWarp / 2; step > 0; step /= 2)
    value += __shfl_down_sync(0xffffffffu, value, step);
  if (threadIdx.x % kWarp == 0) reduction[threadIdx.x / kWarp] = value;
  __syncthreads();  // every warp's sum is in place
  if (threadIdx.x == 0)
    for (int warp = 1; warp < int(blockDim.x) / kWarp; ++warp) value += reduction[warp];
  return value;
}

template <class T, int W, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) residual_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const FactorSlots at(launch.part);
  const int m = call.shape.parameters();
  const bool by_parts = launch.part.width < call.shape.width;
  for (Index task = blockIdx.x; task < call.batch * launch.splits; task += gridDim.x) {
    const Member<T> member(call, task / launch.splits);
    const T* moved = static_cast<const T*>(launch.factors) + task / launch.splits * call.points;
    T* partial = static_cast<T*>(launch.partial) + task * (m + 1);
    for (int p = threadIdx.x; p < m; p += blockDim.x) partial[p] = 0;
    T loss = 0;
    PNC_ROLLED
    for (Part part(launch); part.exists(); part.next()) {
      const T* theta = memory.stage(member.theta, part, 0);
      const T* velocity = by_parts ? nullptr : memory.stage(member.velocity, part, 1);
      for (Index first = task % launch.splits * blockDim.x; first < call.points;
           first += launch.splits * blockDim.x) {
        memory.load_points(at.x, member.x, call.shape.dim, first, call.points);
        __syncthreads();  // the weights and points are in place
        const Index n = first + threadIdx.x;
        if (n < call.points) {
          const FactorPass<Thread<T>, W> pass(part.shape, member.box, theta, theta, memory.mine());
          pass.run(pass.alpha());
          const T r = (velocity          ? pass.dot(velocity)
                       : member.velocity ? moved[n]
                                         : T(0)) -
                      member.target[n];
          const T weighted = member.weights ? member.weights[n] * r : r;
          memory.mine()[at.extra] = weighted;
          if (!part.first) loss += weighted * r;
        }
        __syncthreads();  // every point's factors and residual are in place
        const int count = int(lesser(blockDim.x, call.points - first));
        const T* residuals = memory.slots + at.extra * memory.stride;
        for (int p = threadIdx.x; p < part.shape.parameters(); p += blockDim.x) {
          const Pair<int> entry = at.entry(part.shape, p);
          const T* left = memory.slots + entry.a * memory.stride;
          const T* right = memory.slots + entry.b * memory.stride;
          T sum = 0;
          for (int k = 0; k < count; ++k) sum += left[k] * right[k] * residuals[k];
          if (const int place = part.place(p); place >= 0) partial[place] += sum;
        }
        // No barrier here: the next points and weights go where this phase does not read.
      }
    }
    loss = block_sum(loss, memory.reduction);
    if (threadIdx.x == 0) partial[m] = loss;
  }
}

// Adds up the splits in their order, for the pullback too.
template <class T>
__global__ void residual_finish_kernel(const Launch launch) {
  const Call& call = launch.call;
  const Index m = call.shape.parameters();
  for (Index e = Index(blockIdx.x) * blockDim.x + threadIdx.x; e < call.batch * (m + 1);
       e += Index(gridDim.x) * blockDim.x) {
    const Index b = e / (m + 1), p = e % (m + 1);
    const T* partial = static_cast<const T*>(launch.partial) + b * launch.splits * (m + 1) + p;
    T sum = 0;
    for (Index split = 0; split < launch.splits; ++split) sum += partial[split * (m + 1)];
    T* to = static_cast<T*>(p < m ? call.out[1] : call.out[0]);
    if (to) to[p < m ? b * m + p : b] = sum / T(call.divisor());
  }
}

}  // namespace pnc::cuda
