// Runs one call from standard input, and writes its results to standard output. Each array
// gets its own allocation of the exact size, so AddressSanitizer sees any access outside it.
#include <cstdio>
#include <cstdlib>

#include "cuda/launch.hpp"
#include "cuda_runtime.h"

int main() {
  struct {
    pnc::Index attributes[3], reversed, sizes[pnc::kCallSizes], bytes[pnc::kCallPointers];
  } head;
  if (std::fread(&head, sizeof head, 1, stdin) != 1) return 1;
  sim::device = {{int(head.attributes[0]), int(head.attributes[1]), int(head.attributes[2])},
                 head.reversed != 0};
  const auto fresh = [](std::size_t bytes) {
    return bytes ? std::memset(std::malloc(bytes), 0xff, bytes) : nullptr;  // all NaN
  };
  constexpr int kInputs = pnc::kCallPointers - 4;
  void* arrays[pnc::kCallPointers];
  for (int i = 0; i < pnc::kCallPointers; ++i) {
    arrays[i] = fresh(head.bytes[i]);
    if (arrays[i] && i < kInputs && std::fread(arrays[i], head.bytes[i], 1, stdin) != 1) return 1;
  }
  const pnc::Call call = pnc::unpack_call(head.sizes, arrays);
  const pnc::cuda::Plan plan(call, pnc::cuda::limits_of(0));
  pnc::cuda::run(call, fresh(plan.workspace_bytes), 0, nullptr);
  for (int i = kInputs; i < pnc::kCallPointers; ++i)
    if (arrays[i]) std::fwrite(arrays[i], head.bytes[i], 1, stdout);
}
