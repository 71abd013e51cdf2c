// Products of a few rows with a matrix that is used many times, and so is packed first.
#pragma once

#include "cpu/lanes.hpp"

namespace pnc::PNC_ISA {

// The matrix lies in panels of kVectors vectors of columns, each [row][vector] and padded with 0.
template <class L>
struct Panels {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr int kVectors = 2, kColumns = kVectors * L::kCount;
  static constexpr int kRows = kRegisters == 32 ? 8 : 6;  // their sums fill the registers
  V* entries;
  int rows, columns;

  Index size() const { return ceil_div(columns, kColumns) * rows * kVectors; }

  // Entry (i, j) is from[i * row_step + j * column_step]. One of the two steps is 1.
  void pack(const T* from, Index row_step, Index column_step) const {
    const int count = rows;
    for (int j = 0; j < ceil_div(columns, kColumns) * kColumns; j += L::kCount) {
      V* to = entries + Index(j / kColumns) * rows * kVectors + j / L::kCount % kVectors;
      if (column_step == 1) {
        for (int i = 0; i < count; ++i)
          to[i * kVectors] = j < columns ? L::load(from + i * row_step + j, columns - j) : V{};
        continue;
      }
      for (int i = 0; i < count; i += L::kCount) {
        V square[L::kCount];
        for (int c = 0; c < L::kCount; ++c)
          square[c] = j + c < columns ? L::load(from + (j + c) * column_step + i, count - i) : V{};
        L::transpose(square);
        for (int r = 0; r < lesser(L::kCount, count - i); ++r) to[(i + r) * kVectors] = square[r];
      }
    }
  }

  // out = in M for `count` rows, which lie those steps apart; with `add`, out += in M. The entries
  // of a row of `in` lie `apart`.
  __attribute__((noinline)) void multiply(int count, const T* in, Index in_step, T* out,
                                          Index out_step, bool add, Index apart = 1) const {
    int j = 0;
    // One row has too few sums in a panel to keep the processor busy.
    for (; count == 1 && j + kColumns < columns; j += 2 * kColumns)
      block<1, 2>(1, entries + Index(j / kColumns) * rows * kVectors, in, 0, apart, out + j, 0,
                  columns - j, add);
    for (; j < columns; j += kColumns) {
      const V* panel = entries + Index(j / kColumns) * rows * kVectors;
      for (int i = 0, blocks = int(ceil_div(count, kRows)); blocks; --blocks) {
        const int size = int(ceil_div(count - i, blocks));
        block<kRows>(size, panel, in + i * in_step, in_step, apart, out + i * out_step + j,
                     out_step, columns - j, add);
        i += size;
      }
    }
  }

 private:
  template <int Rows, int Count = 1>
  PNC_INLINE void block(int size, const V* panel, const T* in, Index in_step, Index apart, T* out,
                        Index out_step, int left, bool add) const {
    if constexpr (Rows > 1)
      if (size < Rows)
        return block<Rows - 1>(size, panel, in, in_step, apart, out, out_step, left, add);
    V sum[Rows][Count * kVectors] = {};
    const Index next = Index(rows) * kVectors;
    for (const V* end = panel + rows * kVectors; panel < end; in += apart, panel += kVectors) {
      PNC_UNROLL
      for (int r = 0; r < Rows; ++r) {
        const V entry = L::splat(in[r * in_step]);
        PNC_UNROLL
        for (int v = 0; v < Count * kVectors; ++v)
          L::accumulate(sum[r][v], entry, panel[v / kVectors * next + v % kVectors]);
      }
    }
    PNC_UNROLL
    for (int r = 0; r < Rows; ++r) {
      PNC_UNROLL
      for (int v = 0; v < Count * kVectors; ++v) {
        const int rest = left - v * L::kCount;
        if (rest <= 0) break;
        T* to = out + r * out_step + v * L::kCount;
        L::store(to, add ? L::load(to, rest) + sum[r][v] : sum[r][v], rest);
      }
    }
  }
};

}  // namespace pnc::PNC_ISA
