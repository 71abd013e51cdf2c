// Launches a call as its plan says.
#include <stdexcept>
#include <string>

#include "cuda/gram.cuh"
#include "cuda/launch.hpp"
#include "cuda/mixture.cuh"
#include "cuda/pointwise.cuh"
#include "cuda/pullback.cuh"
#include "cuda/residual.cuh"
#include "cuda/terms.cuh"

namespace pnc::cuda {
namespace {

void check(cudaError_t status, const char* action) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // clears it, so that it is not blamed on the next call
  throw std::runtime_error(std::string("CUDA failed to ") + action + ": " +
                           cudaGetErrorString(status));
}

int attribute(cudaDeviceAttr name, int device) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, name, device), "read the device's limits");
  return value;
}

using KernelFunction = void (*)(Launch);

template <class T, int W, bool OnChip>
KernelFunction width_kernel(Kernel kernel) {
  if (kernel == Kernel::jet) return jet_kernel<T, W, OnChip>;
  if (kernel == Kernel::residual) return residual_kernel<T, W, OnChip>;
  return jacobian_kernel<T, W, OnChip>;
}

template <class T, bool OnChip>
KernelFunction point_kernel(Kernel kernel, const Plan& plan) {
  if (plan.part.of_terms())
    return kernel == Kernel::pullback ? terms_pullback_kernel<T, OnChip> : terms_kernel<T, OnChip>;
  if (plan.part.mixture())
    return kernel == Kernel::pullback ? mixture_pullback_kernel<T, OnChip>
                                      : mixture_kernel<T, OnChip>;
  if (kernel == Kernel::pullback) return pullback_kernel<T, OnChip>;
  if (kernel == Kernel::taylor) return taylor_kernel<T, OnChip>;
  if constexpr (sizeof(T) == 4) {
    if (plan.width == 12) return width_kernel<T, 12, OnChip>(kernel);
    if (plan.width == 16) return width_kernel<T, 16, OnChip>(kernel);
  }
  return width_kernel<T, 0, OnChip>(kernel);
}

template <class T>
void run_typed(const Call& call, T* workspace, const Limits& limits, cudaStream_t stream) {
  const Plan plan(call, limits);
  T* const factors = workspace + plan.spill;
  const Launch usual{call,        plan.part, plan.splits, plan.slots,
                     plan.staged, workspace, factors,     factors + plan.factors};
  const auto start = [&](KernelFunction kernel, Launch launch, Index blocks, int threads,
                         Index shared_bytes) {
    // Past 48 KB a kernel must opt in. Always to the limit, so that callers cannot undo each other.
    if (shared_bytes > 48 << 10)
      check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                                 limits.shared_bytes),
            "reserve shared memory");
    void* arguments[] = {&launch};
    check(cudaLaunchKernel(kernel, dim3(unsigned(lesser(blocks, plan.most_blocks))), dim3(threads),
                           arguments, std::size_t(shared_bytes), stream),
          "launch a kernel");
  };
  const auto start_points = [&](const Launch& launch) {
    const Kernel kernel = launch.call.kernel;
    start(plan.on_chip ? point_kernel<T, true>(kernel, plan) : point_kernel<T, false>(kernel, plan),
          launch, plan.blocks, plan.threads, plan.shared_bytes);
  };
  if (call.kernel == Kernel::residual && plan.factors && call.velocity) {
    Launch tangent = usual;
    tangent.call.kernel = Kernel::tangent;
    tangent.call.weights = nullptr;
    tangent.call.out[0] = factors;
    start_points(tangent);
  }
  start_points(usual);
  constexpr int kFinish = 256;
  if (sums_slopes(call))
    start(residual_finish_kernel<T>, usual, ceil_div(plan.partial / plan.splits, kFinish), kFinish,
          0);
  if (call.kernel == Kernel::gram) {
    using Tile = GramTile<T>;
    Launch tiles = usual;
    tiles.splits = plan.gram_splits;
    start(gram_kernel<T>, tiles, call.batch * tiles.splits * Tile::count(call.shape),
          Tile::kThreads, Tile::kSharedBytes);
    if (tiles.splits > 1)
      start(gram_finish_kernel<T>, tiles, ceil_div(plan.partial / tiles.splits, kFinish), kFinish,
            0);
  }
}

}  // namespace

Limits limits_of(int device) {
  return {attribute(cudaDevAttrMultiProcessorCount, device),
          attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin, device),
          attribute(cudaDevAttrMaxGridDimX, device)};
}

void run(const Call& call, void* workspace, int device, void* stream) {
  check(cudaSetDevice(device), "select the tensor's device");
  const auto queue = static_cast<cudaStream_t>(stream);
  if (call.float64)
    run_typed(call, static_cast<double*>(workspace), limits_of(device), queue);
  else
    run_typed(call, static_cast<float*>(workspace), limits_of(device), queue);
}

}  // namespace pnc::cuda
