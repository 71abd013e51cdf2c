// How the CPU kernels cut their points into segments, which threads then share.
#pragma once

#include "cpu/lanes.hpp"
#include "cpu/threads.hpp"
#include "model/call.hpp"

namespace pnc::PNC_ISA {

struct Segment {
  Index member, begin, end;
  bool again;  // the scratch was last used for this member, so what was prepared there still holds
};

// Runs a kernel K over segments of at least `least` points, and at most 64 of them per member.
// K has compute(segment, scratch) and, if it sums over points, commit(member, is_first,
// scratch). `result_bytes` is as in cpu::Job.
template <class K>
void run_segments(const K& kernel, Index members, Index least, std::size_t scratch_vectors,
                  int threads, std::size_t result_bytes = 0) {
  struct Context {
    const K& kernel;
    Index length, points;
  };
  const Index points = kernel.call.points, length = least * ceil_div(points, least * 64);
  const Context context{kernel, length, points};
  cpu::Job job{members,
               ceil_div(points, length),
               scratch_vectors * kVectorBytes,
               &context,
               nullptr,
               nullptr,
               result_bytes};
  job.compute = [](const void* data, Index member, Index segment, bool again, void* scratch) {
    const auto& c = *static_cast<const Context*>(data);
    const Index begin = segment * c.length;
    c.kernel.compute({member, begin, lesser(begin + c.length, c.points), again},
                     static_cast<typename K::V*>(scratch));
  };
  if constexpr (K::kCommits)
    job.commit = [](const void* data, Index member, Index segment, void* scratch) {
      const auto& c = *static_cast<const Context*>(data);
      c.kernel.commit(member, segment == 0, static_cast<typename K::V*>(scratch));
    };
  cpu::run_job(job, threads);
}

}  // namespace pnc::PNC_ISA
