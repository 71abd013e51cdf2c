// The Gram kernel: the means of J^T J, J^T F and F^2, from tiles of J that stay in cache.
#pragma once

#include "cpu/passes.hpp"
#include "cpu/segments.hpp"

namespace pnc::PNC_ISA {

// A tile is kDepth rows of sqrt(weight) J. It is stored in panels of kColumns parameters, each
// [point][parameter], so that the product reads it in order. G's lower triangle is summed in
// blocks of kRows x kColumns that fill the registers.
//
// Scratch, in vectors: the triangle, block after block in the order of use; p and q; the tile;
// one lane's entries of J; that lane's slots.
template <class L>
struct GramKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr bool kCommits = true;
  static constexpr int kCount = L::kCount, kVectors = 3, kColumns = kVectors * kCount;
  static constexpr int kRows = kRegisters == 32 ? (kCount >= 8 ? 8 : 6) : (kCount >= 4 ? 4 : 3);
  static constexpr int kBlock = kRows * kVectors, kStrips = kColumns / kRows;
  static_assert(kColumns % kRows == 0);
  static constexpr int kDepth = 128, kUnroll = kCount < 4 ? kCount : 4;
  const Call& call;
  const Passes<L>& passes;

  int panels() const { return int(ceil_div(call.shape.parameters(), kColumns)); }
  Index triangle() const { return Index(panels()) * (panels() + 1) / 2 * kStrips * kBlock; }
  Index summed() const { return triangle() + panels() * kVectors + 1; }
  Index tile_size() const { return Index(panels()) * kDepth * kVectors; }

  void run(int threads) const {
    const Index m = call.shape.parameters();
    cpu::advise_huge_pages(call.out[0], call.batch * m * m * sizeof(T));
    const Index lane = panels() * kColumns + FactorSlots(call.shape).count + pose_scratch(call);
    run_segments(*this, call.points > 2048 ? 1024 : 512, summed() + tile_size() + lane, threads);
  }

  void compute(Index b, Index begin, Index end, V* sums) const {
    const Member<T> member(call, b);
    V *p = sums + triangle(), *tile = sums + summed(), *entries = tile + tile_size();
    for (V* v = p; v < tile; ++v) *v = V{};
    for (int k = call.shape.parameters(); k < panels() * kColumns; ++k) entries[k] = V{};
    for (Index n = begin; n < end; n += kDepth) {
      const int depth = int(ceil_div(lesser(kDepth, end - n), kCount)) * kCount;
      for (int k = 0; k < depth; k += kCount)
        fill(member, n + k, end, tile + k * kVectors, entries, p);
      multiply(tile, depth, n == begin, sums);
    }
  }

  // Adds a segment's sums to the lower triangle of G, and after the last one mirrors it.
  void commit(Index b, bool first, bool last, const V* sums) const {
    const Index m = call.shape.parameters();
    const T mean = T(1) / T(call.points);
    T* gram = static_cast<T*>(call.out[0]) + b * m * m;
    const auto add = [=](T* to, V sum, Index count) PNC_LAMBDA {
      if (count > 0) L::store(to, first ? sum * mean : L::load(to, count) + sum * mean, count);
    };
    for (int row_panel = 0; row_panel < panels(); ++row_panel) {
      for (int r = 0; r < kColumns && row_panel * kColumns + r < m; ++r) {
        T* row = gram + (row_panel * kColumns + r) * m;
        const V* blocks = sums + r / kRows * (row_panel + 1) * kBlock + r % kRows * kVectors;
        for (int panel = 0; panel <= row_panel; ++panel)
          for (int v = 0; v < kVectors; ++v) {
            const int column = panel * kColumns + v * kCount;
            add(row + column, blocks[panel * kBlock + v], m - column);
          }
      }
      sums += Index(row_panel + 1) * kStrips * kBlock;
    }
    T *p = static_cast<T*>(call.out[1]) + b * m, *q = static_cast<T*>(call.out[2]) + b;
    for (int k = 0; k < m; k += kCount) add(p + k, sums[k / kCount], m - k);
    T squares = 0;
    for (int i = 0; i < kCount; ++i) squares += sums[panels() * kVectors][i];
    *q = (first ? 0 : *q) + squares * mean;
    if (last) mirror(gram, m);
  }

 private:
  // Puts one lane of points into the tile, and adds it to p and q.
  void fill(const Member<T>& member, Index first, Index end, V* tile, V* entries, V* p) const {
    const Shape shape = call.shape;
    const FactorSlots at(shape);
    const int vectors = panels() * kVectors;
    V *slots = entries + vectors * kCount, *entry = entries;
    const V root = L::sqrt(load_weights<L>(member.weights, first, end));
    const Equations<L> posed = pose(call, passes, member, slots, slots + at.count, first);
    const V target = root * posed.target, scale = root * posed.scale;
    for (int k = 0; k < at.blocks(shape); ++k) {
      const Block block = at.block(shape, k);
      for (int i = 0; i < block.rows; ++i) {
        const V left = scale * slots[block.left + i];
        PNC_UNROLL_FEW
        for (int j = 0; j < block.columns; ++j) *entry++ = left * slots[block.right + j];
      }
    }
    T f[kCount];
    L::store(f, target);
    for (int v = 0; v < vectors; ++v) {
      V rows[kCount], sum{};
      PNC_UNROLL
      for (int i = 0; i < kCount; ++i) rows[i] = entries[v * kCount + i];
      L::transpose(rows);
      V* to = tile + Index(v / kVectors) * kDepth * kVectors + v % kVectors;
      PNC_UNROLL
      for (int i = 0; i < kCount; ++i) {
        to[i * kVectors] = rows[i];
        sum += f[i] * rows[i];
      }
      p[v] += sum;
    }
    p[vectors] += target * target;
  }

  void multiply(const V* tile, int depth, bool first, V* sums) const {
    constexpr Index panel_size = kDepth * kVectors;
    const int count = panels();
    for (int row_panel = 0; row_panel < count; ++row_panel) {
      for (int strip = 0; strip < kStrips; ++strip) {
        // A strip is packed, and then stays in the first-level cache while the panels stream by.
        alignas(64) T rows[kDepth * kRows];
        const T* from = reinterpret_cast<const T*>(tile + row_panel * panel_size) + strip * kRows;
        for (int k = 0; k < depth; ++k)
          __builtin_memcpy(rows + k * kRows, from + k * kColumns, sizeof(T) * kRows);
        for (int panel = 0; panel < row_panel; ++panel, sums += kBlock)
          multiply_block<kVectors>(rows, tile + panel * panel_size, depth, first, sums);
        const V* diagonal = tile + row_panel * panel_size;
        if ((strip + 1) * kRows <= kCount)
          multiply_block<1>(rows, diagonal, depth, first, sums);
        else if ((strip + 1) * kRows <= 2 * kCount)
          multiply_block<2>(rows, diagonal, depth, first, sums);
        else
          multiply_block<kVectors>(rows, diagonal, depth, first, sums);
        sums += kBlock;
      }
    }
  }

  // Only the first `Used` vectors of each row are summed: the rest lie above the diagonal.
  template <int Used>
  static PNC_INLINE void multiply_block(const T* rows, const V* columns, int depth, bool first,
                                        V* sums) {
    V sum[kRows][kVectors] = {};
    const char* ahead = reinterpret_cast<const char*>(sums);  // fetched while the loop runs
    for (const T* end = rows + depth * kRows; rows < end;) {
      __builtin_prefetch(ahead, 1);
      ahead += kUnroll * kBlock * sizeof(V) / kDepth;
      PNC_UNROLL
      for (int step = 0; step < kUnroll; ++step, rows += kRows, columns += kVectors) {
        PNC_UNROLL
        for (int v = 0; v < Used; ++v)
          if (kVectorBytes == 64) __builtin_prefetch(columns + 3 * kVectors + v);
        PNC_UNROLL
        for (int r = 0; r < kRows; ++r) {
          PNC_UNROLL
          for (int v = 0; v < Used; ++v) L::accumulate(sum[r][v], L::splat(rows[r]), columns[v]);
        }
      }
    }
    PNC_UNROLL
    for (int r = 0; r < kRows; ++r) {
      PNC_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        V& to = sums[r * kVectors + v];
        to = first ? sum[r][v] : to + sum[r][v];
      }
    }
  }

  static void mirror(T* gram, Index m) {
    const Index whole = m / kCount * kCount;
    for (Index j = 0; j < whole; j += kCount)
      for (Index i = j + kCount; i < whole; i += kCount) {
        V rows[kCount];
        PNC_UNROLL
        for (int r = 0; r < kCount; ++r) rows[r] = L::load(gram + (i + r) * m + j);
        L::transpose(rows);
        PNC_UNROLL
        for (int r = 0; r < kCount; ++r) L::store(gram + (j + r) * m + i, rows[r]);
      }
    for (Index i = 0; i < m; ++i)
      for (Index j = i < whole ? i / kCount * kCount : 0; j < i; ++j)
        gram[j * m + i] = gram[i * m + j];
  }
};

}  // namespace pnc::PNC_ISA
