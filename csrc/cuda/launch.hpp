// The CUDA back end, as the host sees it.
#pragma once

#include <cstddef>

#include "model/call.hpp"

namespace pnc::cuda {

struct Description {
  std::size_t workspace_bytes;
  int width;     // the variant's compile-time width, or 0
  bool on_chip;  // whether its weights and slots lie in shared memory
};

// What `run` will need and use. It reads the call's sizes, not its pointers.
Description describe(const Call& call, int device);

// Queues the call on the stream and returns. Throws std::runtime_error if a launch is refused.
void run(const Call& call, void* workspace, int device, void* stream);

}  // namespace pnc::cuda
