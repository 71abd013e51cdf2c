// The kernels of a Gaussian mixture.
#pragma once

#include "cuda/pointwise.cuh"
#include "cuda/pullback.cuh"
#include "model/mixture.hpp"

namespace pnc::cuda {

// The jet, J v or J.
template <class T, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) mixture_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const MixtureSlots at(call.shape, call.sums);
  const auto body = [&](Index b, const Member<T>& member, const Part&, const T* theta, Index n) {
    MixturePass<Thread<T>> pass{call.shape,    at, theta, member.velocity, member.table, call.terms,
                                memory.mine(), {}, {}};
    const auto entry = [&](int which, Index rows, Index row) -> T& {
      return static_cast<T*>(call.out[which])[(b * rows + row) * call.points + n];
    };
    if (call.kernel == Kernel::jacobian) {
      pass.row(1, [&](int offset, typename Thread<T>::State entries) {
        PNC_ROLLED
        for (int p = 0; p < call.shape.component_size(); ++p)
          entry(0, call.shape.parameters(), offset + p) = entries[p];
      });
      return;
    }
    pass.run(call.out[1] || call.out[2]);
    entry(0, 1, 0) = call.kernel == Kernel::jet ? pass.value : pass.moved;
    for (int k = 0; k < (call.out[1] ? call.shape.dim : 0); ++k)
      entry(1, call.shape.dim, k) = pass.first(k);
    for (int sum = 0; sum < call.sums; ++sum)
      entry(2, call.sums, sum) = pass.state[at.seconds + sum];
  };
  for_each_point(launch, memory, at.x, body);
}

template <class T, bool OnChip>
__global__ void __launch_bounds__(kMostThreads, 1) mixture_pullback_kernel(const Launch launch) {
  const Call& call = launch.call;
  const BlockMemory<T, OnChip> memory(launch);
  const MixtureSlots at(call.shape, call.sums);
  const auto body = [&](const Member<T>& member, const T* theta, const T* velocity,
                        const ThreadWeights<T>& weights, const BlockOuter<T>& outer) {
    const auto s = memory.mine();
    const MixturePass<Thread<T>> pass{call.shape, at, theta, velocity, member.table,
                                      call.terms, s,  {},    {}};
    s[at.one] = 1;
    pass.pull_back(weights, [&](int offset, typename Thread<T>::State entries) {
      outer.add(offset, 1, call.shape.component_size(), 0, s + at.one, entries);
    });
  };
  pull_back_each_point(launch, memory, at.x, at.pulled_x, body);
}

}  // namespace pnc::cuda
