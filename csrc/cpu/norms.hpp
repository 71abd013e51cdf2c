// The norms of norms_call.hpp. Each row is read once from memory, and nothing else is stored.
#pragma once

#include "cpu/lanes.hpp"
#include "cpu/norms_call.hpp"
#include "cpu/threads.hpp"

namespace pnc::PNC_ISA {

class NormsKernel {
  using L = Lanes<double>;
  using V = L::V;
  static constexpr int kAbreast = 4;

  // The sum over the points of f(the weight times the value's square).
  template <class F>
  static PNC_INLINE double sum(const cpu::Norms& call, const double* row, F f) {
    V totals[kAbreast] = {};
    Index n = 0;
    for (; n + kAbreast * L::kCount <= call.points; n += kAbreast * L::kCount) {
      PNC_UNROLL
      for (int g = 0; g < kAbreast; ++g) {
        const V value = L::load(row + n + g * L::kCount);
        totals[g] += f(value * value * L::load(call.weights + n + g * L::kCount));
      }
    }
    const V lanes = (totals[0] + totals[1]) + (totals[2] + totals[3]);
    double total = 0;
    for (int i = 0; i < L::kCount; ++i) total += lanes[i];
    for (; n < call.points; ++n) total += f(row[n] * row[n] * call.weights[n]);
    return total;
  }

  static void compute(const void* context, Index b, Index, bool, void*) {
    const auto& call = *static_cast<const cpu::Norms*>(context);
    const double *const row = call.values + b * call.stride, count = double(call.points);
    double mean = sum(call, row, [](auto term) PNC_LAMBDA { return term; }) / count;
    if (call.standard_errors) {
      const auto deviation = [mean](auto term) PNC_LAMBDA { return (term - mean) * (term - mean); };
      const double variance = sum(call, row, deviation) / (count - 1);
      mean += call.standard_errors * __builtin_sqrt(variance / count);
    }
    call.out[b] = __builtin_sqrt(mean);
  }

 public:
  static void run(const cpu::Norms& call, int threads) {
    cpu::run_job({call.rows, 1, 0, &call, compute, nullptr}, threads);
  }
};

}  // namespace pnc::PNC_ISA
