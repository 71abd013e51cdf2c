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

// Entry (i, j) is at `i * row_step + j * column_step`.
template <class T>
struct Matrix {
  const T* entries;
  int rows, columns, row_step, column_step;
};

// `Columns` is the number of columns if it is a compile-time constant, else 0.
template <int Rows, int Columns, class T, class Start, class In, class Out>
PNC_INLINE void dense_block(const Matrix<T>& matrix, int first, Start start, In in, Out out) {
  decltype(in(0)) sum[Rows];
  PNC_UNROLL
  for (int r = 0; r < Rows; ++r) sum[r] = start(first + r);
  const T* entry = matrix.entries + first * matrix.row_step;
  const auto add_column = [&](int j) PNC_LAMBDA {
    const auto value = in(j);
    PNC_UNROLL
    for (int r = 0; r < Rows; ++r) add_product(sum[r], entry[r * matrix.row_step], value);
    entry += matrix.column_step;
  };
  if constexpr (Columns > 0) {
    PNC_UNROLL_FEW
    for (int j = 0; j < Columns; ++j) add_column(j);
  } else {
    const int columns = matrix.columns;
    PNC_ROLLED
    for (int j = 0; j < columns; ++j) add_column(j);
  }
  out(first, sum);
}

// For each row i, sums start(i) and the entries (i, j) times in(j). Calls out(first, sums) with an
// array of those sums, for one block of rows after another. `out` must not write what `in` reads.
//
// `Rows` and `Columns` are the sizes if they are compile-time constants, else 0; `Most` is how many
// sums fit in registers.
template <int Rows, int Columns, int Most, class T, class Start, class In, class Out>
PNC_INLINE void dense(const Matrix<T>& matrix, Start start, In in, Out out) {
  if constexpr (Rows > 0) {
    constexpr int block = Rows <= Most ? Rows : Rows / 2 <= Most ? Rows / 2 : Rows / 4;
    static_assert(Rows % block == 0);
    PNC_ROLLED
    for (int i = 0; i < Rows; i += block) dense_block<block, Columns>(matrix, i, start, in, out);
  } else {
    constexpr int block = Most >= 12 ? 10 : 4;
    int i = 0;
    PNC_ROLLED
    for (; i + block <= matrix.rows; i += block)
      dense_block<block, Columns>(matrix, i, start, in, out);
    if constexpr (block > 4) {
      PNC_ROLLED
      for (; i + 4 <= matrix.rows; i += 4) dense_block<4, Columns>(matrix, i, start, in, out);
    }
    if ((matrix.rows - i) & 2) dense_block<2, Columns>(matrix, i, start, in, out);
    if (matrix.rows & 1) dense_block<1, Columns>(matrix, matrix.rows - 1, start, in, out);
  }
}

// An `out` for dense() that calls row(i, sum) for each row.
template <class Row>
struct EachRow {
  Row row;

  template <class V, int Rows>
  PNC_INLINE void operator()(int first, const V (&sums)[Rows]) const {
    PNC_UNROLL
    for (int r = 0; r < Rows; ++r) row(first + r, sums[r]);
  }
};

template <class Row>
PNC_INLINE EachRow<Row> each_row(Row row) {
  return {row};
}

// One matrix times `count` vectors, which lie those steps apart; with `add`, the products are added
// to `out`. The CPU has its own, in cpu/products.hpp.
template <class L>
struct Products {
  using V = typename L::V;
  using State = typename L::State;

  static PNC_INLINE void multiply(const Matrix<typename L::T> m, int count, State in, int in_step,
                                  State out, int out_step, bool add) {
    PNC_ROLLED
    for (; count; --count, in = in + in_step, out = out + out_step)
      dense<0, 0, L::kSums>(
          m, [](int) PNC_LAMBDA { return V{}; }, [=](int j) PNC_LAMBDA -> V { return in[j]; },
          each_row([=](int i, V sum) PNC_LAMBDA { out[i] = add ? out[i] + sum : sum; }));
  }
};

}  // namespace pnc
