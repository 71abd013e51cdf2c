// Runs a block's threads as fibres. Each runs as far ahead as barriers let it, so a missing barrier
// gives a wrong number in one of the two orders. Shared memory starts as NaN, and AddressSanitizer
// guards what lies past the size that the launch asked for.
#include <sanitizer/asan_interface.h>
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <map>
#include <vector>

#include "cuda_runtime.h"

dim3 threadIdx, blockIdx, blockDim, gridDim;
alignas(16) unsigned char pnc_shared[256 << 10];

namespace sim {

Device device;

namespace {

constexpr unsigned kWarp = 32, kMostThreads = 1024;
constexpr std::size_t kStack = 64 << 10;
enum class Status { ready, at_barrier, at_shuffle, done };

struct Fibre {
  ucontext_t context;
  std::vector<char> stack;
  Status status;
  double offered, exchanged;
};

Fibre fibres[kMostThreads];
ucontext_t scheduler;
const void* scheduler_stack;
std::size_t scheduler_size;
const std::function<void()>* current;
std::map<const void*, int> allowed;

void pause(Status status) {
  Fibre& fibre = fibres[threadIdx.x];
  fibre.status = status;
  void* saved = nullptr;
  __sanitizer_start_switch_fiber(status == Status::done ? nullptr : &saved, scheduler_stack,
                                 scheduler_size);
  swapcontext(&fibre.context, &scheduler);
  __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
}

void enter() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_size);
  (*current)();
  pause(Status::done);
}

void resume(unsigned thread) {
  threadIdx.x = thread;
  void* saved = nullptr;
  __sanitizer_start_switch_fiber(&saved, fibres[thread].stack.data(), kStack);
  swapcontext(&scheduler, &fibres[thread].context);
  __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
}

bool all_are(Status status, unsigned first, unsigned count) {
  for (unsigned t = first; t < first + count; ++t)
    if (fibres[t].status != status) return false;
  return true;
}

unsigned ordered(unsigned n, unsigned count) { return device.reversed ? count - 1 - n : n; }

void run_warp(unsigned first) {
  while (true) {
    for (unsigned n = 0; n < kWarp; ++n) resume(first + ordered(n, kWarp));
    if (!all_are(Status::at_shuffle, first, kWarp)) return;
    for (unsigned t = first; t < first + kWarp; ++t) fibres[t].exchanged = fibres[t].offered;
  }
}

void run_block() {
  const unsigned threads = blockDim.x;
  for (unsigned t = 0; t < threads; ++t) {
    Fibre& fibre = fibres[t];
    fibre.stack.resize(kStack);
    getcontext(&fibre.context);
    fibre.context.uc_stack = {fibre.stack.data(), 0, kStack};
    makecontext(&fibre.context, enter, 0);
  }
  do {
    for (unsigned n = 0; n < threads / kWarp; ++n) run_warp(kWarp * ordered(n, threads / kWarp));
  } while (all_are(Status::at_barrier, 0, threads));
  if (!all_are(Status::done, 0, threads)) {
    std::fputs("threads of one block part ways at a barrier or a shuffle\n", stderr);
    std::exit(1);
  }
}

}  // namespace

double shuffle_down(double value, unsigned step) {
  fibres[threadIdx.x].offered = value;
  pause(Status::at_shuffle);
  return threadIdx.x % kWarp + step < kWarp ? fibres[threadIdx.x + step].exchanged : value;
}

cudaError_t allow_shared(const void* kernel, int bytes) {
  if (bytes > device.attributes[cudaDevAttrMaxSharedMemoryPerBlockOptin])
    return cudaErrorInvalidConfiguration;
  allowed[kernel] = bytes;
  return cudaSuccess;
}

cudaError_t launch(const void* kernel, const std::function<void()>& body, dim3 grid, dim3 block,
                   std::size_t shared_bytes) {
  const std::size_t limit = allowed.count(kernel) ? allowed[kernel] : 48 << 10;
  if (!grid.x || grid.x > unsigned(device.attributes[cudaDevAttrMaxGridDimX]) || !block.x ||
      block.x > kMostThreads || block.x % kWarp || shared_bytes > limit)
    return cudaErrorInvalidConfiguration;
  gridDim = grid;
  blockDim = block;
  current = &body;
  for (unsigned n = 0; n < grid.x; ++n) {
    blockIdx.x = ordered(n, grid.x);
    ASAN_UNPOISON_MEMORY_REGION(pnc_shared, sizeof pnc_shared);
    std::memset(pnc_shared, 0xff, shared_bytes);
    ASAN_POISON_MEMORY_REGION(pnc_shared + shared_bytes, sizeof pnc_shared - shared_bytes);
    run_block();
  }
  return cudaSuccess;
}

}  // namespace sim

void __syncthreads() { sim::pause(sim::Status::at_barrier); }
