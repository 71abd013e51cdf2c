// One chunk of G's sums: adding a run of points to them, and moving them to G.
#pragma once

#include "cpu/gram_plan.hpp"
#include "cpu/slope.hpp"

namespace pnc::PNC_ISA {

// The sums lie in blocks of kRows x kColumns, which fill the registers. For a run of up to kDepth
// points, the columns are made first, in panels that are each [point][column], and stay in the
// second-level cache. They then stream past one strip of rows after another.
//
// A lane's slot `extra` holds the factor of its rows and columns: sqrt(weight) alpha.
template <class L>
struct GramSums {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr int kCount = L::kCount, kVectors = 3, kColumns = kVectors * kCount;
  static constexpr int kRows = kRegisters == 32 ? (kCount >= 8 ? 8 : 6) : (kCount >= 4 ? 4 : 3);
  static constexpr int kBlock = kRows * kVectors;
  static constexpr int kDepth = 128, kPanel = kDepth * kVectors;
  static constexpr cpu::Tiling kTiling{kRows, kCount, kColumns, 16 * 64 / kVectorBytes,
                                       kVectorBytes};
  const Call& call;
  const cpu::Chunk& chunk;
  V* sums;

  // Those of the chunk, within the sums of all the chunks of its part.
  GramSums(const Call& c, const cpu::Chunk& k, V* part)
      : call(c), chunk(k), sums(part + k.offset * kBlock) {}

  // `tile` has room for the chunk's panels. If `first`, what the sums held is dropped.
  __attribute__((noinline)) void add(const Run<V> run, bool first, V* tile) const {
    const int scale = FactorSlots(call.shape).extra;
    make_columns(run, scale, tile);
    const cpu::Sheet& sheet = *chunk.sheet;
    for (int strip = chunk.first_strip; strip < chunk.end_strip; ++strip) {
      V rows[kDepth / kCount * kRows], *end = rows;
      const Pair<int>* pairs = &sheet.rows[strip * kRows];
      for (const V* slots = run.first; slots < run.end; slots += run.step) {
        const V factor = slots[scale];
        PNC_UNROLL
        for (int r = 0; r < kRows; ++r) *end++ = product(factor, slots, pairs[r]);
      }
      const int last = int(lesser((strip + 1) * kRows, sheet.lengths.size())) - 1;
      int left = int(lesser(sheet.lengths[last], chunk.end)) - chunk.first;
      V* block = sums + Index(strip - chunk.first_strip) * chunk.panels * kBlock;
      const V* panel = tile;
      for (; left > 2 * kCount; left -= kColumns, block += kBlock, panel += kPanel)
        multiply<kVectors>(rows, end, panel, first, block);
      if (left > kCount)
        multiply<2>(rows, end, panel, first, block);
      else if (left > 0)
        multiply<1>(rows, end, panel, first, block);
    }
  }

  // Adds the sums, as a segment's share of the means, to their entries on both sides of G.
  __attribute__((noinline)) void commit(T* gram, bool first) const {
    if (chunk.sheet->layer >= 0) return commit_layer(gram, first);
    const Index m = call.shape.parameters();
    const T mean = T(1) / T(call.points);
    const int* lengths = chunk.sheet->lengths.data();
    for (int i = chunk.first_strip * kRows; i < m;) {
      const int count = int(lesser(kCount - i % kCount, m - i));
      const V* from[kCount];
      for (int r = 0; r < count; ++r) from[r] = row(i + r);
      int j = chunk.first;
      for (; count == kCount && j + kCount <= lesser(lengths[i], chunk.end); j += kCount) {
        V square[kCount];
        PNC_UNROLL
        for (int r = 0; r < kCount; ++r) {
          T* to = gram + (i + r) * m + j;
          __builtin_prefetch(to + 2 * kCount, 1, 2);  // both places of the square after next
          __builtin_prefetch(gram + (j + 2 * kCount + r) * m + i, 1, 2);
          square[r] = (first ? V{} : L::load(to)) + from[r][vector(j)] * mean;
          L::store(to, square[r]);
        }
        L::transpose(square);
        PNC_UNROLL
        for (int c = 0; c < kCount; ++c) L::store(gram + (j + c) * m + i, square[c]);
      }
      for (int r = 0; r < count; ++r, ++i)
        for (int k = j, end = int(lesser(lengths[i], chunk.end)); k < end; ++k)
          gram[k * m + i] = gram[i * m + k] =
              (first ? 0 : gram[i * m + k]) + from[r][vector(k)][k % kCount] * mean;
    }
  }

 private:
  static PNC_INLINE V product(V factor, const V* slots, Pair<int> pair) {
    const char* bytes = reinterpret_cast<const char*>(slots);
    return factor * *reinterpret_cast<const V*>(bytes + unsigned(pair.a)) *
           *reinterpret_cast<const V*>(bytes + unsigned(pair.b));
  }

  // Column j's sum for row i is in row(i)[vector(j)].
  const V* row(int i) const {
    return sums + Index(i / kRows - chunk.first_strip) * chunk.panels * kBlock +
           i % kRows * kVectors;
  }
  unsigned vector(int j) const {
    const unsigned n = unsigned(j - chunk.first) / kCount;
    return n / kVectors * kBlock + n % kVectors;
  }

  PNC_INLINE void make_columns(const Run<V>& run, int scale, V* tile) const {
    const int vectors = int(ceil_div(chunk.end - chunk.first, kCount));
    for (const V* slots = run.first; slots < run.end; slots += run.step) {
      const Pair<int>* pairs = &chunk.sheet->columns[chunk.first];
      const V factor = slots[scale];
      for (int v = 0; v < vectors; ++v, pairs += kCount) {
        V square[kCount], *to = tile + v / kVectors * kPanel + v % kVectors;
        PNC_UNROLL
        for (int c = 0; c < kCount; ++c) square[c] = product(factor, slots, pairs[c]);
        L::transpose(square);
        PNC_UNROLL
        for (int n = 0; n < kCount; ++n) to[n * kVectors] = square[n];
      }
      tile += kCount * kVectors;
    }
  }

  // Sums only the first `Used` vectors of each row.
  template <int Used>
  static PNC_INLINE void multiply(const V* rows, const V* end, const V* columns, bool first,
                                  V* block) {
    V sum[kRows][Used] = {};
    const char* ahead = reinterpret_cast<const char*>(block);  // fetched while the loop runs
    for (; rows < end; rows += kRows) {
      PNC_UNROLL
      for (int n = 0; n < kCount; ++n, columns += kVectors) {
        if (n % 4 == 0) __builtin_prefetch(ahead + n * kBlock * sizeof(V) / kDepth, 1);
        PNC_UNROLL
        for (int v = 0; v < Used; ++v)
          if (kVectorBytes == 64) __builtin_prefetch(columns + 3 * kVectors + v);
        PNC_UNROLL
        for (int r = 0; r < kRows; ++r) {
          const V entry = L::splat(reinterpret_cast<const T*>(rows + r)[n]);
          PNC_UNROLL
          for (int v = 0; v < Used; ++v) L::accumulate(sum[r][v], entry, columns[v]);
        }
      }
      ahead += kCount * kBlock * sizeof(V) / kDepth;
    }
    PNC_UNROLL
    for (int r = 0; r < kRows; ++r) {
      PNC_UNROLL
      for (int v = 0; v < Used; ++v) {
        V& to = block[r * kVectors + v];
        to = first ? sum[r][v] : to + sum[r][v];
      }
    }
  }

  // Each sum of a layer's own sheet is up to four entries of G.
  void commit_layer(T* gram, bool first) const {
    const Shape shape = call.shape;
    const cpu::Sheet& sheet = *chunk.sheet;
    const FactorSlots at(shape);
    const Block matrix = at.block(shape, 2 * sheet.layer),
                bias = at.block(shape, 2 * sheet.layer + 1);
    const Index m = shape.parameters();
    const T mean = T(1) / T(call.points);
    const auto entry = [=](unsigned left, unsigned right) PNC_LAMBDA -> Index {
      const int i = left / kVectorBytes - matrix.left, input = right / kVectorBytes;
      return input == at.one ? bias.offset + i
                             : matrix.offset + i * matrix.columns + input - matrix.right;
    };
    for (int i = 0; i < int(sheet.lengths.size()); ++i) {
      const Pair<int> deltas = sheet.rows[i];
      const V* from = row(i);
      for (int j = chunk.first; j < chunk.end; ++j) {
        const Pair<int> inputs = sheet.columns[j];
        const Index a = entry(deltas.a, inputs.a), b = entry(deltas.b, inputs.b);
        const Index c = entry(deltas.a, inputs.b), d = entry(deltas.b, inputs.a);
        const T sum = (first ? 0 : gram[a * m + b]) + from[vector(j)][j % kCount] * mean;
        gram[a * m + b] = gram[b * m + a] = gram[c * m + d] = gram[d * m + c] = sum;
      }
    }
  }
};

}  // namespace pnc::PNC_ISA
