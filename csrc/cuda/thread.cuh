// The lane type of a CUDA thread, and a block's share of memory.
#pragma once

#include <cuda_runtime.h>

#include "cuda/plan.hpp"

extern __shared__ __align__(16) unsigned char pnc_shared[];

namespace pnc::cuda {

// One point per thread. Slots are stored [slot][thread], so a warp reads adjacent words.
template <class Scalar>
struct Thread {
  using T = Scalar;
  using V = Scalar;
  using Base = Thread;
  struct State {
    T* base;
    int stride;
    PNC_INLINE T& operator[](int slot) const { return base[slot * stride]; }
    PNC_INLINE State operator+(int slot) const { return {base + slot * stride, stride}; }
  };
  static constexpr int kSums = 24;
  static constexpr bool kByColumn = false;

  static PNC_INLINE V splat(T value) { return value; }

  static PNC_INLINE void clear(V& v) { v = 0; }
  static PNC_INLINE V sqrt(V x) { return ::sqrt(x); }

  template <class Function, class... Values>
  static PNC_INLINE V map(Function function, const Values&... values) {
    return function(values...);
  }

  template <class Function>
  static PNC_INLINE V by_point(Function function, V a, V b) {
    return function(a, b);
  }

  template <int N>
  static PNC_INLINE void tanh(V (&x)[N]) {
    PNC_UNROLL
    for (int i = 0; i < N; ++i) x[i] = sizeof(T) == 4 ? T(::tanhf(float(x[i]))) : T(::tanh(x[i]));
  }

  static PNC_INLINE float exp(float x) { return ::expf(x); }
  static PNC_INLINE double exp(double x) { return ::exp(x); }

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
  Shape part;  // of the model, that a block holds at a time
  Index splits;
  int slots;      // per thread
  bool staged;    // whether the weights are copied to shared memory
  void* spill;    // off chip: [block][slot][thread]
  void* factors;  // gram: [member][slot][point]; residual by parts: J v, [member][point]
  void* partial;  // gram: [member][split][tile][row][column]; residual: [member][split][m + 1]
};

// Some neurons of a model of one layer, as a narrow model of their own; or else the whole model.
// The last part is filled up with neurons whose weights are 0.
struct Part {
  Shape shape;
  int first, whole_width;  // its first neuron, and how many the model has

  __device__ explicit Part(const Launch& launch)
      : shape(launch.part), first(0), whole_width(launch.call.shape.width) {}
  __device__ bool exists() const { return first < whole_width; }
  __device__ void next() { first += shape.width; }
  __device__ bool has(int neuron) const { return first + neuron < whole_width; }

  // Where its parameter p lies among the model's, or -1. All parts share the shifts.
  __device__ int place(int p) const {
    const int w = shape.width, inputs = shape.inputs();
    if (w == whole_width) return p;
    if (p < w * inputs) return has(p / inputs) ? first * inputs + p : -1;
    const int vector = p / w - inputs, neuron = p % w;  // the bias, and then the head
    if (vector > 1) return p + (whole_width - w) * (inputs + 2);
    return has(neuron) ? whole_width * (inputs + vector) + first + neuron : -1;
  }

  // For a result that is a sum over the parts.
  template <class T>
  __device__ void add(T& to, T value) const {
    to = first ? to + value : value;
  }
};

// A block's weights and slots. On chip, shared memory holds one word per warp for reductions, then
// the slots, then `copies` parameter vectors. Off chip the slots are left out.
//
// The slots' stride is odd, so that threads which read different slots of one point, as the
// residual's second phase does, fall on different banks.
template <class T, bool OnChip>
struct BlockMemory {
  T *reduction, *slots, *copies;
  int stride;
  bool staged;

  __device__ explicit BlockMemory(const Launch& launch)
      : stride(int(blockDim.x) + OnChip), staged(OnChip || launch.staged) {
    reduction = reinterpret_cast<T*>(pnc_shared);
    slots = OnChip ? reduction + kMostThreads / kWarp
                   : static_cast<T*>(launch.spill) + Index(blockIdx.x) * launch.slots * stride;
    copies = reduction + kMostThreads / kWarp + (OnChip ? launch.slots * stride : 0);
  }

  __device__ typename Thread<T>::State mine() const { return {slots + threadIdx.x, stride}; }

  // Returns where to read a part of a parameter vector. The caller puts a barrier before and after.
  __device__ const T* stage(const T* from, const Part& part, int copy) const {
    if (!from || !staged) return from;
    const int count = part.shape.parameters();
    T* to = copies + copy * count;
    PNC_ROLLED
    for (int p = threadIdx.x; p < count; p += blockDim.x) {
      const int place = part.place(p);
      to[p] = place < 0 ? T(0) : from[place];
    }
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
