// Matrix-vector products over lanes, with a block of rows held in registers.
#pragma once

#include "model/shape.hpp"

namespace pnc {

// Two lanes that meet the same weights, so that each weight is loaded once for both.
template <class V>
struct Pair {
  V a, b;
};

template <class V, class T>
PNC_INLINE void add_product(V& sum, T weight, const V& in) {
  sum += weight * in;
}

template <class V, class T>
PNC_INLINE void add_product(Pair<V>& sum, T weight, const Pair<V>& in) {
  sum.a += weight * in.a;
  sum.b += weight * in.b;
}

// `Columns` is the number of columns if it is a compile-time constant, else 0.
template <int Rows, int Columns, class T, class In, class Out>
PNC_INLINE void dense_block(const T* matrix, int first, int columns, int row_step, int column_step,
                            In in, Out out) {
  decltype(in(0)) sum[Rows] = {};
  const T* entry = matrix + first * row_step;
  const auto add_column = [&](int j) PNC_LAMBDA {
    const auto value = in(j);
    PNC_UNROLL
    for (int r = 0; r < Rows; ++r) add_product(sum[r], entry[r * row_step], value);
    entry += column_step;
  };
  if constexpr (Columns > 0) {
    PNC_UNROLL_FEW
    for (int j = 0; j < Columns; ++j) add_column(j);
  } else {
    PNC_ROLLED
    for (int j = 0; j < columns; ++j) add_column(j);
  }
  PNC_UNROLL
  for (int r = 0; r < Rows; ++r) out(first + r, sum[r]);
}

// Calls out(i, sum over j of matrix[i * row_step + j * column_step] * in(j)) for each row i.
// `Rows` and `Columns` are the sizes if they are compile-time constants, else 0; `Most` is how many
// sums fit in registers. `out` must not write what `in` reads.
template <int Rows, int Columns, int Most, class T, class In, class Out>
PNC_INLINE void dense(const T* matrix, int rows, int columns, int row_step, int column_step, In in,
                      Out out) {
  if constexpr (Rows > 0) {
    constexpr int block = Rows <= Most ? Rows : Rows / 2 <= Most ? Rows / 2 : Rows / 4;
    static_assert(Rows % block == 0);
    PNC_ROLLED
    for (int i = 0; i < Rows; i += block)
      dense_block<block, Columns>(matrix, i, columns, row_step, column_step, in, out);
  } else {
    constexpr int block = Most >= 8 ? 8 : 4;
    int i = 0;
    PNC_ROLLED
    for (; i + block <= rows; i += block)
      dense_block<block, Columns>(matrix, i, columns, row_step, column_step, in, out);
    PNC_ROLLED
    for (; i + 3 <= rows; i += 3)
      dense_block<3, Columns>(matrix, i, columns, row_step, column_step, in, out);
    PNC_ROLLED
    for (; i < rows; ++i)
      dense_block<1, Columns>(matrix, i, columns, row_step, column_step, in, out);
  }
}

}  // namespace pnc
