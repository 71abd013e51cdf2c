#include "cpu/threads.hpp"

#include <dlfcn.h>
#include <sys/mman.h>

#include <atomic>
#include <cstring>
#include <memory>
#include <system_error>
#include <thread>
#include <vector>

namespace pnc::cpu {
namespace {

// PyTorch's OpenMP workers spin for a while after each of its operations, and would take cores from
// a second pool. So if that runtime is loaded we borrow its threads, without linking to it.
void run_team(void (*work)(void*), void* data, int threads) {
  if (threads == 1) return work(data);
  using Parallel = void (*)(void (*)(void*), void*, unsigned, unsigned);
  static const auto openmp = reinterpret_cast<Parallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  if (openmp) return openmp(work, data, unsigned(threads), 0);
  std::vector<std::thread> team;
  team.reserve(threads);
  try {
    for (int i = 1; i < threads; ++i) team.emplace_back(work, data);
  } catch (const std::system_error&) {  // the threads that did start share all the tasks
  }
  work(data);
  for (auto& thread : team) thread.join();
}

struct alignas(64) Line {
  char bytes[64];
};

struct Team {
  const Job& job;
  Index whole;  // the members before this are one task each; the rest, one per segment
  int workers;
  Line* scratch;
  std::size_t lines;
  std::atomic<Index>* committed;
  Line* results;  // of the segments, to commit at the end; or null, to commit them in turn
  std::size_t result_lines;
  std::atomic<Index> next_task{0};
  std::atomic<int> next_worker{0};

  void work() {
    const int worker = next_worker++;
    if (worker >= workers) return;
    void* mine = scratch + lines * worker;
    const Index tasks = whole + (job.batch - whole) * job.segments;
    for (Index task, last = -1; (task = next_task++) < tasks;) {
      if (task < whole) {
        for (Index segment = 0; segment < job.segments; ++segment) {
          job.compute(job.context, task, segment, segment > 0, mine);
          if (job.commit) job.commit(job.context, task, segment, mine);
        }
        continue;
      }
      const Index split = (task - whole) / job.segments, segment = (task - whole) % job.segments;
      job.compute(job.context, whole + split, segment, split == last, mine);
      last = split;
      if (!job.commit) continue;
      if (results) {
        std::memcpy(results + (task - whole) * result_lines, mine, job.result_bytes);
        continue;
      }
      // Tasks are taken in order, so the segment before this one is under way.
      while (committed[split].load(std::memory_order_acquire) != segment) std::this_thread::yield();
      job.commit(job.context, whole + split, segment, mine);
      committed[split].store(segment + 1, std::memory_order_release);
    }
  }
};

// Between two threads' scratch. A processor fetches far ahead of a loop, and would else keep taking
// the next thread's first lines from it.
constexpr std::size_t kGapLines = 256;

// Ordinary calls reuse their thread's scratch, whose pages are then already mapped.
constexpr std::size_t kKeptLines = (32 << 20) / sizeof(Line);

}  // namespace

void run_job(const Job& job, int threads) {
  const int workers = int(lesser(threads, job.batch * job.segments));
  if (workers < 1) return;
  // The last members go by segments, so that the threads end together even if one was held up.
  const Index whole = greater(0, job.batch - workers), splits = (job.batch - whole) * job.segments;
  const std::size_t lines = job.scratch_bytes / sizeof(Line) + kGapLines;
  std::size_t result_lines = ceil_div(job.result_bytes, sizeof(Line));
  if (result_lines * splits > kKeptLines / 2) result_lines = 0;
  const std::size_t needed = lines * workers + result_lines * splits;
  thread_local std::unique_ptr<Line[]> scratch;
  thread_local std::size_t capacity = 0;
  if (needed > capacity) {
    scratch.reset(new Line[needed]);
    capacity = needed;
  }
  std::vector<std::atomic<Index>> committed(job.batch - whole);
  for (auto& count : committed) count = 0;
  Line* results = result_lines ? scratch.get() + lines * workers : nullptr;
  Team team{job, whole, workers, scratch.get(), lines, committed.data(), results, result_lines};
  // Always the full team: OpenMP ends the threads that a smaller one leaves idle.
  run_team([](void* data) { static_cast<Team*>(data)->work(); }, &team, workers > 1 ? threads : 1);
  for (Index n = 0; results && n < splits; ++n)
    job.commit(job.context, whole + n / job.segments, n % job.segments, results + n * result_lines);
  if (capacity > kKeptLines) {
    scratch.reset();
    capacity = 0;
  }
}

void start_team(int threads) {
  run_team([](void*) {}, nullptr, threads);
}

void advise_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] std::size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t huge = 2 << 20;
  const auto address = reinterpret_cast<std::uintptr_t>(start);
  const auto first = (address + huge - 1) / huge * huge, last = (address + bytes) / huge * huge;
  if (last > first) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

}  // namespace pnc::cpu
