// An encoder's solve: from the members' coefficients to their knots, and from those to values.
#pragma once

#include "cpu/flow.hpp"
#include "cpu/members_call.hpp"

namespace pnc::PNC_ISA {

// Where the matrices lie in `packed`: each flow's, P alone, and then each field's whole chart.
template <class L>
struct EncodedMatrices {
  using T = typename L::T;
  using V = typename L::V;
  const cpu::Encoded& call;
  const int n = call.field.outputs, m = call.jet.shape.parameters();
  const Index of_field = FlowKernel<L>::matrices(call.encoder),
              of_moves = of_field + FlowKernel<L>::matrices(call.field),
              of_charts = of_moves + Panels<L>{nullptr, n, m}.size();

  V* encoder() const { return static_cast<V*>(call.packed); }
  V* field() const { return encoder() + of_field; }
  Panels<L> moves() const { return {encoder() + of_moves, n, m}; }
  Panels<L> chart(int k) const { return {encoder() + before(k), n + 1, m}; }

  // Returns their bytes. If there is no place for them yet, that is all.
  Index pack() const {
    if (call.packed) {
      FlowKernel<L>(call.encoder, encoder(), nullptr).pack();
      FlowKernel<L>(call.field, field(), nullptr).pack();
      const T* const whole = static_cast<const T*>(call.chart);
      moves().pack(whole, Index(call.fields) * m, 1);
      for (int k = 0; k < call.fields; ++k)
        chart(k).pack(whole + Index(k) * m, Index(call.fields) * m, 1);
    }
    return before(call.fields) * kVectorBytes;
  }

 private:
  Index before(int k) const { return of_charts + k * Panels<L>{nullptr, n + 1, m}.size(); }
};

// sum = start + the blend of four rows that lie `apart`. Rows with no weight may be NaN.
template <class L>
PNC_INLINE void add_blend(const cpu::Blend& blend, const typename L::T* rows, Index apart,
                          const typename L::T* start, typename L::T* sum, Index size) {
  using T = typename L::T;
  const T* from[4];
  T weights[4];
  const int heavy = blend.weights[0] != 0   ? 0
                    : blend.weights[2] != 0 ? 2
                    : blend.weights[1] != 0 ? 1
                                            : 3;
  PNC_UNROLL
  for (int r = 0; r < 4; ++r) {
    weights[r] = T(blend.weights[r]);
    from[r] = rows + (2 * Index(blend.step) + (blend.weights[r] != 0 ? r : heavy)) * apart;
  }
  const auto add = [&](Index j, Index left) PNC_LAMBDA {
    auto total = start ? L::load(start + j, left) : typename L::V{};
    PNC_UNROLL
    for (int r = 0; r < 4; ++r) total += weights[r] * L::load(from[r] + j, left);
    L::store(sum + j, total, left);
  };
  Index j = 0;
  for (; j + L::kCount <= size; j += L::kCount) add(j, L::kCount);
  if (j < size) add(j, size - j);
}

// Scratch, in vectors: either flow's; the group's context, the encoder's knots and the start.
template <class L>
struct MembersRollout {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr int kGroup = cpu::Flow::kGroup;
  const cpu::Encoded& call;
  const cpu::Members& members;

  void run(int threads) const {
    const Index rows = kGroup * Index(widest() + 3 * call.field.outputs);
    run_groups<V>(members.batch, flows() + ceil_div(rows, L::kCount), threads,
                  [&](auto... group) { compute(group...); });
  }

  void compute(Index first, int count, bool, V* scratch) const {
    const EncodedMatrices<L> matrices{call};
    cpu::Flow encoder = call.encoder, field = call.field;
    const int n = field.outputs;
    T *const context = reinterpret_cast<T*>(scratch + flows()),
             *const encoded = context + kGroup * widest(), *const start = encoded + 2 * kGroup * n;
    const double* const values = members.values + first * call.values;
    encoder.batch = field.batch = count, encoder.context = field.context = context;
    encoder.knots = encoded, field.start = start;
    field.knots = static_cast<T*>(members.knots) + first * (field.steps + 1) * 2 * n;

    scale(values, count, 0, encoder.inputs - 1, context);
    FlowKernel<L>(encoder, matrices.encoder(), scratch).compute(0, count);
    for (int b = 0; b < count; ++b)
      __builtin_memcpy(start + b * n, encoded + (2 * b + 1) * n, n * sizeof(T));
    scale(values, count, encoder.inputs - 1, call.values, context);
    FlowKernel<L>(field, matrices.field(), scratch).compute(0, count);
  }

 private:
  int widest() const { return int(greater(call.encoder.inputs, call.field.inputs)); }
  Index flows() const {
    return greater(FlowKernel<L>::rest(call.encoder), FlowKernel<L>::rest(call.field));
  }

  void scale(const double* values, int count, int from, int to, T* context) const {
    for (int b = 0; b < count; ++b, values += call.values) {
      for (int k = from; k < to; ++k)
        *context++ = T((values[k] - call.inputs[2 * k]) * call.inputs[2 * k + 1]);
      *context++ = 1;
    }
  }
};

// Writes one field's theta [B,m] at one time. Its scratch has the group's states.
template <class L>
struct MembersTheta {
  using T = typename L::T;
  using V = typename L::V;
  const cpu::Encoded& call;
  const cpu::Members& members;
  const cpu::Reading& reading;

  void run(int threads) const {
    const Index states = ceil_div(cpu::Flow::kGroup * Index(call.field.outputs + 1), L::kCount);
    run_groups<V>(members.batch, states, threads, [&](auto... group) { compute(group...); });
  }

  void compute(Index first, int count, bool, V* scratch) const {
    const Panels<L> matrix = EncodedMatrices<L>{call}.chart(reading.field);
    const Index n = call.field.outputs, m = matrix.columns, size = (call.field.steps + 1) * 2 * n;
    T* const states = reinterpret_cast<T*>(scratch);
    for (int b = 0; b < count; ++b) {
      const T* const knots = static_cast<const T*>(members.knots) + (first + b) * size;
      add_blend<L>(reading.blend, knots, n, nullptr, states + b * (n + 1), n);
      states[b * (n + 1) + n] = 1;
    }
    matrix.multiply(count, states, n + 1, static_cast<T*>(reading.theta) + first * m, m, false);
  }
};

}  // namespace pnc::PNC_ISA
