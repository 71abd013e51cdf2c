// How the CPU kernels cut their points into segments, which threads then share.
#pragma once

#include "cpu/lanes.hpp"
#include "cpu/threads.hpp"
#include "model/call.hpp"

namespace pnc::PNC_ISA {

// Runs a kernel K over segments of at least `least` points, and at most 64 of them per member.
// K has compute(member, begin, end, scratch) and, if it sums over points, commit(member, is_first,
// is_last, scratch). `result_bytes` is as in cpu::Job.
template <class K>
void run_segments(const K& kernel, Index least, std::size_t scratch_vectors, int threads,
                  std::size_t result_bytes = 0) {
  struct Context {
    const K& kernel;
    Index length, points;
  };
  const Index points = kernel.call.points, length = least * ceil_div(points, least * 64);
  const Context context{kernel, length, points};
  cpu::Job job{kernel.call.batch,
               ceil_div(points, length),
               scratch_vectors * kVectorBytes,
               &context,
               nullptr,
               nullptr,
               result_bytes};
  job.compute = [](const void* data, Index member, Index segment, void* scratch) {
    const auto& c = *static_cast<const Context*>(data);
    c.kernel.compute(member, segment * c.length, lesser((segment + 1) * c.length, c.points),
                     static_cast<typename K::V*>(scratch));
  };
  if constexpr (K::kCommits)
    job.commit = [](const void* data, Index member, Index segment, void* scratch) {
      const auto& c = *static_cast<const Context*>(data);
      c.kernel.commit(member, segment == 0, (segment + 1) * c.length >= c.points,
                      static_cast<typename K::V*>(scratch));
    };
  cpu::run_job(job, threads);
}

}  // namespace pnc::PNC_ISA
