// A matrix times several vectors of lanes, with a block of rows of several of them in registers.
#pragma once

#include "cpu/lanes.hpp"
#include "model/dense.hpp"

namespace pnc {

// Calls body(first, size) for parts that cover `count`: of Most, and then of smaller powers of two.
// The size is a type.
template <int Most, class Body>
PNC_INLINE void in_parts(int count, Body body, int i = 0) {
  for (; i + Most <= count; i += Most) body(i, std::integral_constant<int, Most>());
  if constexpr (Most > 1)
    in_parts<(Most > 8 ? 8 : Most > 4 ? 4 : Most > 2 ? 2 : 1)>(count, body, i);
}

// The matrix must lie by columns: its row_step is 1.
template <class T>
struct Products<PNC_ISA::Lanes<T>> {
  using L = PNC_ISA::Lanes<T>;
  using V = typename L::V;

  static __attribute__((noinline)) void multiply(const Matrix<T> m, int count, const V* in,
                                                 Index in_step, V* out, Index out_step, bool add) {
    for (int size; count; count -= size, in += size * in_step, out += size * out_step) {
      size = count < 4 ? count : count == 5 || count == 6 || count == 9 ? 3 : 4;
      if (size == 4) rows<4>(m, in, in_step, out, out_step, add);
      if (size == 3) rows<3>(m, in, in_step, out, out_step, add);
      if (size == 2) rows<2>(m, in, in_step, out, out_step, add);
      if (size == 1) rows<1>(m, in, in_step, out, out_step, add);
    }
  }

 private:
  template <int Count>
  static PNC_INLINE void rows(const Matrix<T>& m, const V* in, Index in_step, V* out,
                              Index out_step, bool add) {
    constexpr int most = L::kSums / Count < 12 ? L::kSums / Count : 12;
    in_parts<most>(m.rows, [&](int i, auto size) PNC_LAMBDA {
      block<size, Count>(m, m.entries + i, in, in_step, out + i, out_step, add);
    });
  }

  // The shorter side of the block stays in registers, and the other passes through one.
  template <int Rows, int Count>
  static PNC_INLINE void block(const Matrix<T>& m, const T* entry, const V* in, Index in_step,
                               V* out, Index out_step, bool add) {
    V sum[Count][Rows] = {};
    const Index column_step = m.column_step;
    for (const V* const end = in + m.columns; in < end; ++in, entry += column_step) {
      PNC_UNROLL
      for (int n = 0; n < Rows * Count; ++n) {
        const int a = Rows < Count ? n / Rows : n % Count, r = Rows < Count ? n % Rows : n / Count;
        L::accumulate(sum[a][r], L::splat(entry[r]), in[a * in_step]);
      }
    }
    const auto write = [&](bool adds) PNC_LAMBDA {
      PNC_UNROLL
      for (int n = 0; n < Rows * Count; ++n) {
        V& to = out[n / Rows * out_step + n % Rows];
        to = adds ? to + sum[n / Rows][n % Rows] : sum[n / Rows][n % Rows];
      }
    };
    add ? write(true) : write(false);
  }
};

}  // namespace pnc
