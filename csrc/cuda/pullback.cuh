// The pullback kernel. A thread takes a point through the pass. Wherever that adds an outer product
// to the gradient in theta, the threads take its entries instead, and sum over the block's points.
#pragma once

#include "cuda/thread.cuh"

namespace pnc::cuda {

// Threads past the last point get 0, and so add nothing.
template <class T>
struct ThreadLoad {
  bool inside;
  __device__ __forceinline__ T operator()(const T* from) const { return inside ? *from : T(0); }
};

template <class T>
using ThreadWeights = Cotangents<T, T, ThreadLoad<T>>;

template <class T>
struct BlockOuter {
  using State = typename Thread<T>::State;
  T* partial;
  const Part& part;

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
      if (const int p = part.place(offset + i * row_step + j); p >= 0) partial[p] += sum;
    }
    __syncthreads();  // and may be overwritten
  }

  __device__ __forceinline__ void add_two(int offset, int rows, int columns, State left,
                                          State right, State other_left, State other_right) const {
    add(offset, rows, columns, columns, left, right);
    add(offset, rows, columns, columns, other_left, other_right);
  }
};

// Calls body(member, theta, velocity, weights, outer) in every thread, once the points are in the
// slots from `x`. It leaves the gradient in x from the slot `pulled_x`.
template <class T, bool OnChip, class Body>
__device__ __forceinline__ void pull_back_each_point(const Launch& launch,
                                                     const BlockMemory<T, OnChip>& memory, int x,
                                                     int pulled_x, Body body) {
  const Call& call = launch.call;
  const int m = call.shape.parameters(), dim = call.shape.dim;
  T* const in_x = static_cast<T*>(call.out[2]);
  PNC_ROLLED
  for (Index task = blockIdx.x; task < call.batch * launch.splits; task += gridDim.x) {
    const Index b = task / launch.splits;
    const Member<T> member(call, b);
    T* partial = static_cast<T*>(launch.partial) + task * (m + 1);
    for (int p = threadIdx.x; p <= m; p += blockDim.x) partial[p] = 0;
    PNC_ROLLED
    for (Part part(launch); part.exists(); part.next()) {
      const T* theta = memory.stage(member.theta, part, 0);
      const T* velocity = memory.stage(member.velocity, part, 1);
      PNC_ROLLED
      for (Index first = task % launch.splits * blockDim.x; first < call.points;
           first += launch.splits * blockDim.x) {
        memory.load_points(x, member.x, dim, first, call.points);
        __syncthreads();  // the weights and points are in place
        const Index n = first + threadIdx.x;
        body(member, theta, velocity, ThreadWeights<T>(call, b, n, {n < call.points}),
             BlockOuter<T>{partial, part});
        PNC_ROLLED
        for (int k = 0; k < (in_x && n < call.points ? dim : 0); ++k)
          part.add(in_x[(b * dim + k) * call.points + n], memory.mine()[pulled_x + k]);
        __syncthreads();  // the pass has read them
      }
    }
  }
}

template <class T, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) pullback_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const PullbackSlots at(launch.part);
  const auto body = [&](const Member<T>& member, const T* theta, const T* velocity,
                        const ThreadWeights<T>& weights, const BlockOuter<T>& outer) {
    PullbackPass<Thread<T>, ThreadWeights<T>, BlockOuter<T>> pass{
        {launch.part, member.box, theta, theta, memory.mine()},
        at,
        velocity,
        velocity,
        member.table,
        call.terms,
        weights,
        outer,
        {},
        {}};
    pass.run(call.out[2]);
  };
  pull_back_each_point(launch, memory, at.x, at.pulled_x, body);
}

}  // namespace pnc::cuda
