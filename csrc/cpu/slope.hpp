// The means over the points of J^T r and r^2, from the factors of J's rows.
#pragma once

#include "cpu/products.hpp"
#include "model/call.hpp"
#include "model/factors.hpp"

namespace pnc::PNC_ISA {

// The FactorSlots of several lanes. The step is odd, so that one slot of them all does not fall on
// one set of the cache.
template <class V>
struct Run {
  V *first, *end;
  Index step;

  static int step_for(const Shape& shape) { return FactorSlots(shape).count | 1; }
};

// `totals` has a vector for each parameter and one for the squares, each with a sum per lane.
template <class L>
struct Slope {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr int kRows = 4, kColumns = kRegisters == 32 ? 6 : 3;
  const Call& call;
  V* totals;

  static int size(const Shape& s) {
    return int(ceil_div(s.parameters() + 1, L::kCount)) * L::kCount;
  }

  static std::size_t result_bytes(const Shape& s) { return size(s) * sizeof(T); }  // once reduced

  V& squares() const { return totals[call.shape.parameters()]; }

  void clear() const {
    for (V *total = totals, *end = totals + size(call.shape); total < end; ++total) *total = V{};
  }

  // Multiplies a lane's rows of J by `scale` and the weighted r, and adds its weighted square.
  PNC_INLINE void weigh(V* slots, V scale, V r, V weights) const {
    const FactorSlots at(call.shape);
    squares() += weights * r * r;
    // Every entry of J has exactly one of these among its two factors.
    const V factor = slots[at.one] = weights * r * scale;
    PNC_UNROLL_FEW
    for (V* input = slots + at.input; input < slots + at.delta; ++input) *input *= factor;
  }

  // Adds the rows of lanes that have been weighed.
  __attribute__((noinline)) void add(const Run<V> run) const {
    const Shape shape = call.shape;
    const FactorSlots at(shape);
    for (int k = 0; k < at.blocks(shape); ++k) {
      const Block block = at.block(shape, k);
      add_block(run, block, totals, block.columns);
    }
  }

  // Adds the sums over a run of one block's products, whose rows lie `row_step` apart in `to`.
  static __attribute__((noinline)) void add_block(const Run<V> run, const Block block, V* to,
                                                  int row_step) {
    in_parts<kRows>(block.rows, [&](int i, auto rows) PNC_LAMBDA {
      in_parts<kColumns>(block.columns, [&](int j, auto columns) PNC_LAMBDA {
        add_part<rows, columns>(run, block.left + i, block.right + j,
                                to + block.offset + i * row_step + j, row_step);
      });
    });
  }

  // Leaves the sums over all lanes at the start of `totals`, as size() numbers.
  void reduce() const {
    for (int p = 0, end = size(call.shape); p < end; p += L::kCount)
      totals[p / L::kCount] = L::sums(totals + p);
  }

  // Adds those, as a segment's share of the means, to member b of the results. `squares` may be
  // null.
  void commit(Index b, bool first, void* slopes, void* squares) const {
    const int m = call.shape.parameters();
    const T mean = T(1) / T(call.divisor()), *sums = reinterpret_cast<const T*>(totals);
    T *square = static_cast<T*>(squares), *slope = static_cast<T*>(slopes) + b * m;
    if (square) square[b] = (first ? 0 : square[b]) + sums[m] * mean;
    for (int p = 0; p < m; p += L::kCount) {
      const V before = first ? V{} : L::load(slope + p, m - p);
      L::store(slope + p, before + totals[p / L::kCount] * mean, m - p);
    }
  }

 private:
  template <int Rows, int Columns>
  static PNC_INLINE void add_part(const Run<V>& run, int left, int right, V* total,
                                  Index row_step) {
    V sum[Rows][Columns] = {};
    for (const V* slots = run.first; slots < run.end; slots += run.step) {
      V factor[Columns];
      PNC_UNROLL
      for (int c = 0; c < Columns; ++c) factor[c] = (slots + right)[c];
      PNC_UNROLL
      for (int r = 0; r < Rows; ++r) {
        const V other = (slots + left)[r];
        PNC_UNROLL
        for (int c = 0; c < Columns; ++c) L::accumulate(sum[r][c], other, factor[c]);
      }
    }
    PNC_UNROLL
    for (int r = 0; r < Rows; ++r) {
      PNC_UNROLL
      for (int c = 0; c < Columns; ++c) total[r * row_step + c] += sum[r][c];
    }
  }
};

}  // namespace pnc::PNC_ISA
