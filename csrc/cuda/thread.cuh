// The lane type of a CUDA thread, and a block's share of memory.
#pragma once

#include <cuda_runtime.h>

#include "model/call.hpp"

extern __shared__ __align__(16) unsigned char pnc_shared[];

namespace pnc::cuda {

constexpr int kWarp = 32, kMostThreads = 128;

// One point per thread. Slots are stored [slot][thread], so a warp reads adjacent words.
template <class Scalar>
struct Thread {
  using T = Scalar;
  using V = Scalar;
  struct State {
    T* base;
    int stride;
    PNC_INLINE T& operator[](int slot) const { return base[slot * stride]; }
    PNC_INLINE State operator+(int slot) const { return {base + slot * stride, stride}; }
  };
  static constexpr int kSums = 24;
  static constexpr bool kByColumn = false;

  static PNC_INLINE V splat(T value) { return value; }

  template <int N>
  static PNC_INLINE void tanh(V (&x)[N]) {
    PNC_UNROLL
    for (int i = 0; i < N; ++i) x[i] = sizeof(T) == 4 ? T(::tanhf(float(x[i]))) : T(::tanh(x[i]));
  }

  static PNC_INLINE void turn(float t, float& cosine, float& sine) {
    sincospif(2 * t, &sine, &cosine);
  }
  static PNC_INLINE void turn(double t, double& cosine, double& sine) {
    sincospi(2 * t, &sine, &cosine);
  }
};

// The argument of every kernel. A task is one member of the batch and one of its `splits` shares
// of the points; blocks take tasks in a grid-stride loop, so no size can outgrow the grid.
struct Launch {
  Call call;
  Index splits;
  int slots;      // per thread
  void* spill;    // off chip: [block][slot][thread]
  void* factors;  // gram: [member][slot][point]
  void* partial;  // gram: [member][split][tile][row][column]; residual: [member][split][m + 1]
};

// A block's weights and slots. On chip, shared memory holds one word per warp for reductions, then
// the slots, then `copies` parameter vectors. Off chip it holds only the first.
//
// The slots' stride is odd, so that threads which read different slots of one point, as the
// residual's second phase does, fall on different banks.
template <class T, bool OnChip>
struct BlockMemory {
  T *reduction, *slots, *copies;
  int stride;

  __device__ explicit BlockMemory(const Launch& launch) : stride(int(blockDim.x) + OnChip) {
    reduction = reinterpret_cast<T*>(pnc_shared);
    slots = OnChip ? reduction + kMostThreads / kWarp
                   : static_cast<T*>(launch.spill) + Index(blockIdx.x) * launch.slots * stride;
    copies = slots + launch.slots * stride;
  }

  __device__ typename Thread<T>::State mine() const { return {slots + threadIdx.x, stride}; }

  // Returns where to read a parameter vector. The caller puts a barrier before and after.
  __device__ const T* stage(const T* from, int count, int copy) const {
    if (!OnChip) return from;
    T* to = copies + copy * count;
    PNC_ROLLED
    for (int p = threadIdx.x; p < count; p += blockDim.x) to[p] = from ? from[p] : T(0);
    return to;
  }

  // Puts the block's points, from `first`, into d slots. The block reads x as one contiguous run;
  // threads past `end` get the last point. The caller puts a barrier before and after.
  __device__ void load_points(int slot, const T* x, int dim, Index first, Index end) const {
    PNC_ROLLED
    for (int e = threadIdx.x; e < int(blockDim.x) * dim; e += blockDim.x) {
      const int point = e / dim, k = e % dim;
      slots[(slot + k) * stride + point] = x[lesser(first + point, end - 1) * dim + k];
    }
  }
};

}  // namespace pnc::cuda
