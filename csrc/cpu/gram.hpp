// The Gram kernel: the means of J^T J, J^T F and F^2, from the factors of J's rows.
#pragma once

#include "cpu/equations.hpp"
#include "cpu/gram_sums.hpp"

namespace pnc::PNC_ISA {

// Threads share a small G by segments of points. Adding a segment to a large G takes long, so there
// the segments are long, and the last members of the batch are cut into parts of G instead. Each
// part finds the factors for itself. No sum's order depends on the parts, and the jet's sweeps
// give the same factors as the factor pass, bit for bit.
//
// Scratch, in vectors: p's and q's totals; G's sums; a chunk's panels; a run's slots; the
// assembler's.
template <class L>
class GramKernel {
  using Sums = GramSums<L>;

 public:
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = true;
  const Call& call;

  GramKernel(const Call& c, const Passes<L>& p, int threads)
      : call(c),
        passes(p),
        length(least_segment()),
        plan(c.shape, c.points, Sums::kTiling, parts_for(threads), slope_cost()),
        uncut(plan.parts.size() > 1 ? greater(0, c.batch - threads) : c.batch) {
    const auto fit = [&](const std::vector<cpu::Chunk>& chunks) {
      sums_size = greater(sums_size, plan.blocks(chunks) * Sums::kBlock);
      for (const auto& chunk : chunks) tile_size = greater(tile_size, chunk.panels * Sums::kPanel);
    };
    if (uncut) fit(plan.whole);
    for (const auto& part : plan.parts) fit(part);
  }

  void run(int threads) const {
    const Index m = call.shape.parameters();
    cpu::advise_huge_pages(call.out[0], call.batch * m * m * sizeof(T));
    const Index scratch = Slope<L>::size(call.shape) + sums_size + tile_size +
                          kGroups * Run<V>::step_for(call.shape) + Assembler<L>::scratch(call);
    run_segments(*this, uncut + (call.batch - uncut) * plan.parts.size(), length, scratch, threads);
  }

  void compute(Segment segment, V* scratch) const {
    const Task task = find(segment.member);
    segment.member = task.member;
    const Slope<L> slope{call, scratch};
    V *const sums = scratch + slope.size(call.shape), *const tile = sums + sums_size;
    Run<V> run{tile + tile_size, nullptr, Run<V>::step_for(call.shape)};
    V* const full = run.first + kGroups * run.step;
    Assembler<L> assemble(call, passes, segment, full);
    const int extra = FactorSlots(call.shape).extra;
    if (task.has_slope) slope.clear();
    for (Index start = segment.begin; start < segment.end; start += Sums::kDepth) {
      Equations<L> assembled[kGroups];
      V weights[kGroups];
      int count = 0;
      run.end = run.first;
      for (Index n = start; run.end < full && n < segment.end; n += L::kCount, ++count) {
        assembled[count] =
            task.has_slope ? assemble(run.end, n) : Equations<L>{assemble.factor(run.end, n), {}};
        weights[count] = load_weights<L>(assemble.member().weights, n, segment.end);
        run.end[extra] =
            assembled[count].scale * (call.weights ? L::sqrt(weights[count]) : weights[count]);
        run.end += run.step;
      }
      for (const auto& chunk : task.chunks)
        Sums(call, chunk, sums).add(run, start == segment.begin, tile);
      if (!task.has_slope) continue;
      for (int g = 0; g < count; ++g)
        slope.weigh(run.first + g * run.step, assembled[g].scale, assembled[g].target, weights[g]);
      slope.add(run);
    }
    if (task.has_slope) slope.reduce();
  }

  void commit(Index number, bool first, V* scratch) const {
    const Task task = find(number);
    const Index m = call.shape.parameters();
    const Slope<L> slope{call, scratch};
    if (task.has_slope) slope.commit(task.member, first, call.out[1], call.out[2]);
    for (const auto& chunk : task.chunks)
      Sums(call, chunk, scratch + slope.size(call.shape))
          .commit(static_cast<T*>(call.out[0]) + task.member * m * m, first);
  }

 private:
  static constexpr int kGroups = Sums::kDepth / L::kCount;
  const Passes<L>& passes;
  const Index length;  // of a segment, at least
  const cpu::GramPlan plan;
  const Index uncut;  // the members before this
  Index sums_size = 0, tile_size = 0;

  struct Task {
    Index member;
    const std::vector<cpu::Chunk>& chunks;
    bool has_slope;
  };

  Task find(Index number) const {
    if (number < uncut) return {number, plan.whole, true};
    const Index count = plan.parts.size(), part = (number - uncut) % count;
    return {uncut + (number - uncut) / count, plan.parts[part], part + 1 == count};
  }

  bool large() const { return call.shape.parameters() >= 512; }

  Index least_segment() const {
    if (large()) return 4096;
    return call.points > 2048 ? 1024 : 512;
  }

  int parts_for(int threads) const {
    const Index segments = ceil_div(call.points, length);
    if (!large() || threads == 1 || segments >= 4 * threads) return 1;
    return int(greater(2, ceil_div(threads, call.batch * segments)));
  }

  Index slope_cost() const {
    return Index(call.shape.parameters()) * (2 + (call.formula ? call.terms : 0));
  }
};

}  // namespace pnc::PNC_ISA
