// The pullback kernel. A thread takes a point through the pass. Wherever that adds an outer product
// to the gradient in theta, the threads take its entries instead, and sum over the block's points.
#pragma once

#include "cuda/thread.cuh"
#include "model/pullback.hpp"

namespace pnc::cuda {

// Threads past the last point get 0, and so add nothing.
template <class T>
struct ThreadLoad {
  bool inside;
  __device__ __forceinline__ T operator()(const T* from) const { return inside ? *from : T(0); }
};

template <class T>
struct BlockOuter {
  using State = typename Thread<T>::State;
  T* partial;

  __device__ __forceinline__ void add(int offset, int rows, int columns, int row_step, State left,
                                      State right) const {
    __syncthreads();  // every point's factors are in place
    PNC_ROLLED
    for (int e = threadIdx.x; e < rows * columns; e += blockDim.x) {
      const int i = e / columns, j = e % columns;
      const T *a = &left[i] - threadIdx.x, *b = &right[j] - threadIdx.x;
      T sum = 0;
      PNC_ROLLED
      for (int k = 0; k < int(blockDim.x); ++k) sum += a[k] * b[k];
      partial[offset + i * row_step + j] += sum;
    }
    __syncthreads();  // and may be overwritten
  }
};

template <class T, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) pullback_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const PullbackSlots at(call.shape);
  const int m = call.shape.parameters(), dim = call.shape.dim;
  T* const in_x = static_cast<T*>(call.out[2]);
  PNC_ROLLED
  for (Index task = blockIdx.x; task < call.batch * launch.splits; task += gridDim.x) {
    const Index b = task / launch.splits;
    const Member<T> member(call, b);
    const T* theta = memory.stage(member.theta, m, 0);
    const T* velocity = member.velocity ? memory.stage(member.velocity, m, 1) : nullptr;
    T* partial = static_cast<T*>(launch.partial) + task * (m + 1);
    for (int p = threadIdx.x; p <= m; p += blockDim.x) partial[p] = 0;
    PNC_ROLLED
    for (Index first = task % launch.splits * blockDim.x; first < call.points;
         first += launch.splits * blockDim.x) {
      memory.load_points(at.x, member.x, dim, first, call.points);
      __syncthreads();  // the weights and points are in place
      const Index n = first + threadIdx.x;
      using Weights = Cotangents<T, T, ThreadLoad<T>>;
      PullbackPass<Thread<T>, Weights, BlockOuter<T>> pass{
          {call.shape, member.box, theta, theta, memory.mine()},
          at,
          velocity,
          member.table,
          call.terms,
          Weights(call, b, n, {n < call.points}),
          {partial},
          {},
          {}};
      pass.run(in_x);
      if (in_x && n < call.points)
        for (int k = 0; k < dim; ++k)
          in_x[(b * dim + k) * call.points + n] = memory.mine()[at.pulled_x + k];
      __syncthreads();  // the pass has read them
    }
  }
}

}  // namespace pnc::cuda
