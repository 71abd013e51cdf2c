// Chooses each call's variant and geometry, and launches it.
#include <stdexcept>
#include <string>

#include "cuda/gram.cuh"
#include "cuda/launch.hpp"
#include "cuda/pointwise.cuh"
#include "cuda/pullback.cuh"
#include "cuda/residual.cuh"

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

class DeviceGuard {
 public:
  explicit DeviceGuard(int device) : device_(device) {
    check(cudaGetDevice(&previous_), "find the current device");
    if (previous_ != device_) check(cudaSetDevice(device_), "select the tensor's device");
  }
  ~DeviceGuard() {
    if (previous_ != device_) cudaSetDevice(previous_);
  }
  DeviceGuard(const DeviceGuard&) = delete;
  DeviceGuard& operator=(const DeviceGuard&) = delete;

 private:
  int device_, previous_ = 0;
};

constexpr Index kSpillBytes = 256 << 20;  // fewer blocks run when their slots would need more

// Whether each task sums a vector of m + 1 over its points, from theta and a velocity.
bool sums_slopes(const Call& call) {
  return call.kernel == Kernel::residual || call.kernel == Kernel::pullback;
}

template <class T>
struct Plan {
  int slots, threads, width, shared_limit;
  bool on_chip;
  Index most_blocks, blocks, splits, gram_splits = 1, shared_bytes;
  Index spill = 0, factors = 0, partial = 0;  // the workspace's parts, in elements

  Plan(const Call& call, int device) {
    const Shape& shape = call.shape;
    const Index m = shape.parameters();
    const Index wanted = 8 * attribute(cudaDevAttrMultiProcessorCount, device);
    shared_limit = attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin, device);
    most_blocks = lesser(4 * wanted, attribute(cudaDevAttrMaxGridDimX, device));
    slots = call.kernel == Kernel::jet ? JetSlots(shape).count : FactorSlots(shape).count;
    if (call.kernel == Kernel::pullback) slots = PullbackSlots(shape).count;

    // The largest block that leaves room for a second on its multiprocessor; else a single warp.
    const Index copies = sums_slopes(call) ? 2 : 1, reduction = kMostThreads / kWarp;
    const auto bytes = [&](int n) {
      return (reduction + Index(slots) * (n + 1) + copies * m) * Index(sizeof(T));
    };
    threads = kMostThreads;
    while (threads > kWarp && (2 * bytes(threads) > shared_limit || threads >= 2 * call.points))
      threads /= 2;
    on_chip = bytes(threads) <= shared_limit;
    if (!on_chip) threads = 2 * kWarp;
    shared_bytes = on_chip ? bytes(threads) : reduction * Index(sizeof(T));
    const int w = shape.width;
    const bool unrolled = on_chip && sizeof(T) == 4 && call.kernel != Kernel::pullback;
    width = unrolled && (w == 10 || w == 12 || w == 16) ? w : 0;

    // One theta is spread over many blocks; each of thousands gets one.
    const Index fitting = greater(1, kSpillBytes / (Index(slots) * threads * sizeof(T)));
    const Index limit = on_chip ? most_blocks : lesser(most_blocks, fitting);
    splits = lesser(ceil_div(call.points, threads), ceil_div(lesser(wanted, limit), call.batch));
    if (sums_slopes(call))
      splits = lesser(splits, greater(1, kSpillBytes / (call.batch * (m + 1) * sizeof(T))));
    blocks = lesser(call.batch * splits, limit);
    if (!on_chip) spill = blocks * slots * threads;
    if (sums_slopes(call)) partial = call.batch * splits * (m + 1);
    if (call.kernel == Kernel::gram) {
      using Tile = GramTile<T>;
      const Index tiles = call.batch * Tile::count(shape);
      factors = call.batch * FactorSlots(shape).factors * call.points;
      gram_splits = lesser(ceil_div(call.points, 2 * Tile::kStep), ceil_div(wanted / 4, tiles));
      if (gram_splits > 1) partial = gram_splits * tiles * Tile::kSize * Tile::kSize;
    }
  }

  Description describe() const {
    return {std::size_t(spill + factors + partial) * sizeof(T), width, on_chip};
  }
};

using KernelFunction = void (*)(Launch);

template <class T, int W, bool OnChip>
KernelFunction point_kernel(Kernel kernel) {
  if (kernel == Kernel::jet) return jet_kernel<T, W, OnChip>;
  if (kernel == Kernel::residual) return residual_kernel<T, W, OnChip>;
  if (kernel == Kernel::pullback) return pullback_kernel<T, OnChip>;
  return jacobian_kernel<T, W, OnChip>;
}

template <class T>
KernelFunction choose(Kernel kernel, const Plan<T>& plan) {
  if (!plan.on_chip) return point_kernel<T, 0, false>(kernel);
  if constexpr (sizeof(T) == 4) {
    if (plan.width == 10) return point_kernel<T, 10, true>(kernel);
    if (plan.width == 12) return point_kernel<T, 12, true>(kernel);
    if (plan.width == 16) return point_kernel<T, 16, true>(kernel);
  }
  return point_kernel<T, 0, true>(kernel);
}

template <class T>
void run_typed(const Call& call, T* workspace, int device, cudaStream_t stream) {
  const Plan<T> plan(call, device);
  Launch launch{call,
                plan.splits,
                plan.slots,
                workspace,
                workspace + plan.spill,
                workspace + plan.spill + plan.factors};
  const auto start = [&](KernelFunction kernel, Index blocks, int threads, Index shared_bytes) {
    // Past 48 KB a kernel must opt in. Always to the limit, so that callers cannot undo each other.
    if (shared_bytes > 48 << 10)
      check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                                 plan.shared_limit),
            "reserve shared memory");
    void* arguments[] = {&launch};
    check(cudaLaunchKernel(kernel, dim3(unsigned(lesser(blocks, plan.most_blocks))), dim3(threads),
                           arguments, std::size_t(shared_bytes), stream),
          "launch a kernel");
  };
  constexpr int kFinish = 256;
  start(choose(call.kernel, plan), plan.blocks, plan.threads, plan.shared_bytes);
  if (sums_slopes(call))
    start(residual_finish_kernel<T>, ceil_div(plan.partial / plan.splits, kFinish), kFinish, 0);
  if (call.kernel == Kernel::gram) {
    using Tile = GramTile<T>;
    launch.splits = plan.gram_splits;
    start(gram_kernel<T>, call.batch * launch.splits * Tile::count(call.shape), Tile::kThreads,
          Tile::kSharedBytes);
    if (launch.splits > 1)
      start(gram_finish_kernel<T>, ceil_div(plan.partial / launch.splits, kFinish), kFinish, 0);
  }
}

}  // namespace

Description describe(const Call& call, int device) {
  return call.float64 ? Plan<double>(call, device).describe()
                      : Plan<float>(call, device).describe();
}

void run(const Call& call, void* workspace, int device, void* stream) {
  const DeviceGuard guard(device);
  if (call.float64)
    run_typed(call, static_cast<double*>(workspace), device, static_cast<cudaStream_t>(stream));
  else
    run_typed(call, static_cast<float*>(workspace), device, static_cast<cudaStream_t>(stream));
}

}  // namespace pnc::cuda
