// Stands in for CUDA's runtime, so that csrc/cuda compiles unchanged for the CPU. Test-only.
#pragma once

#include <math.h>

#include <cstddef>
#include <cstring>
#include <functional>

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

struct dim3 {
  unsigned x;
  explicit dim3(unsigned size = 1) : x(size) {}
};
extern dim3 threadIdx, blockIdx, blockDim, gridDim;

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration };
enum cudaDeviceAttr {
  cudaDevAttrMultiProcessorCount,
  cudaDevAttrMaxSharedMemoryPerBlockOptin,
  cudaDevAttrMaxGridDimX
};
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
using cudaStream_t = struct Stream*;

namespace sim {

struct Device {
  int attributes[3];
  bool reversed;  // the order in which blocks and threads run
};
extern Device device;

cudaError_t allow_shared(const void* kernel, int bytes);
cudaError_t launch(const void* kernel, const std::function<void()>& body, dim3 grid, dim3 block,
                   std::size_t shared_bytes);
double shuffle_down(double value, unsigned step);

}  // namespace sim

void __syncthreads();

template <class T>
T __shfl_down_sync(unsigned, T value, unsigned step) {
  return T(sim::shuffle_down(value, step));
}

inline void sincospi(double t, double* sine, double* cosine) {
  *sine = sin(M_PI * remainder(t, 2));
  *cosine = cos(M_PI * remainder(t, 2));
}
inline void sincospif(float t, float* sine, float* cosine) {
  *sine = float(sin(M_PI * t));
  *cosine = float(cos(M_PI * t));
}

inline cudaError_t cudaGetLastError() { return cudaSuccess; }
inline const char* cudaGetErrorString(cudaError_t) { return "invalid configuration"; }
inline cudaError_t cudaSetDevice(int) { return cudaSuccess; }
inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr name, int) {
  return *value = sim::device.attributes[name], cudaSuccess;
}

template <class Argument>
cudaError_t cudaFuncSetAttribute(void (*kernel)(Argument), cudaFuncAttribute, int bytes) {
  return sim::allow_shared(reinterpret_cast<const void*>(kernel), bytes);
}

template <class Argument>
cudaError_t cudaLaunchKernel(void (*kernel)(Argument), dim3 grid, dim3 block, void** arguments,
                             std::size_t shared_bytes, cudaStream_t) {
  const Argument argument = *static_cast<Argument*>(arguments[0]);
  return sim::launch(
      reinterpret_cast<const void*>(kernel), [&] { kernel(argument); }, grid, block, shared_bytes);
}
