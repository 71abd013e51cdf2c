// The CUDA back end, as the host sees it. Its functions throw std::runtime_error if CUDA refuses.
#pragma once

#include "cuda/plan.hpp"

namespace pnc::cuda {

Limits limits_of(int device);

// Queues the call on the stream and returns. It leaves `device` as the thread's current one:
// going back to another would make a context there, so that is left to torch's own guard.
void run(const Call& call, void* workspace, int device, void* stream);

}  // namespace pnc::cuda
