// Sharing work among threads, so that a result's bits do not depend on their number.
#pragma once

#include <cstddef>

#include "model/shape.hpp"

namespace pnc::cpu {

// Each member of a batch has its points cut into segments, by a rule that sees only their number.
struct Job {
  Index batch, segments;
  std::size_t scratch_bytes;  // per thread, aligned to 64 and not cleared
  const void* context;
  // Works on one segment, in any order and on any thread. `again` if that thread's last segment
  // was of the same member.
  void (*compute)(const void* context, Index member, Index segment, bool again, void* scratch);
  // If not null, follows `compute`, in the order of the member's segments.
  void (*commit)(const void* context, Index member, Index segment, void* scratch);
  // If not 0, `commit` reads only this much of the scratch, so a copy can wait for its turn.
  std::size_t result_bytes = 0;
};

void run_job(const Job& job, int threads);

// Starts so many of OpenMP's threads, which then sleep until the calling thread ends.
void start_team(int threads);

// Asks for huge pages behind a large, fresh output. Faulting it in costs more than filling it.
void advise_huge_pages(void* start, std::size_t bytes);

}  // namespace pnc::cpu
