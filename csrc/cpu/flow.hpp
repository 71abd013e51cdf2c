// The rollout of a gated network, and its adjoint. A task takes a group of members through every
// step, so threads never wait for each other.
#pragma once

#include "cpu/flow_call.hpp"
#include "cpu/panels.hpp"
#include "cpu/threads.hpp"

namespace pnc::PNC_ISA {

// Runs compute(first, count, again, scratch) for each group of the members. `again` if the
// scratch still holds what the thread's last group prepared.
template <class V, class Compute>
void run_groups(Index batch, Index scratch_vectors, int threads, const Compute& compute) {
  constexpr int size = cpu::Flow::kGroup;
  struct Context {
    const Compute& compute;
    Index batch;
  } context{compute, batch};
  // One member of the job, so that a thread knows whether it has had a group.
  cpu::Job job{
      1,      ceil_div(batch, size), std::size_t(scratch_vectors) * kVectorBytes, &context, nullptr,
      nullptr};
  job.compute = [](const void* data, Index, Index group, bool again, void* scratch) {
    const auto& c = *static_cast<const Context*>(data);
    c.compute(group * size, int(lesser(size, c.batch - group * size)), again,
              static_cast<V*>(scratch));
  };
  cpu::run_job(job, threads);
}

// Scratch: the packed matrices, which a thread fills for its first task; then its group's rows;
// and backward, one packed matrix with a row for each of the group's evaluations.
template <class L>
class FlowKernel {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr int kGroup = cpu::Flow::kGroup, kStages = 4;
  const cpu::Flow& call;
  const int n, w, depth, seen_step, gains_step, deltas_step, moving;
  V *const packed, *const own;
  Index first = 0;  // the group's first member
  int count = 0;

 public:
  // The matrices may lie apart from the rest of the scratch.
  FlowKernel(const cpu::Flow& c, V* matrices, V* rest)
      : call(c),
        n(c.outputs),
        w(c.width),
        depth(c.depth),
        seen_step(depth * w + c.inputs),
        gains_step((2 * depth - 1) * w),
        deltas_step(gains_step + n),
        moving(c.steps ? n : 0),
        packed(matrices),
        own(rest) {}

  static Index matrices(const cpu::Flow& call) {
    return FlowKernel(call, nullptr, nullptr).offset(2 * call.depth);
  }

  static Index rest(const cpu::Flow& call) {
    const FlowKernel sizes(call, nullptr, nullptr);
    const Panels<L> deltas{nullptr, call.gradients ? kGroup * sizes.evaluations() : 0,
                           int(greater(sizes.w, sizes.n))};
    return sizes.before_deltas() + deltas.size();
  }

  static void run(const cpu::Flow& call, int threads) {
    const auto compute = [&](Index first, int count, bool again, V* scratch) {
      FlowKernel kernel(call, scratch, scratch + matrices(call));
      if (!again) kernel.pack();
      kernel.compute(first, count);
    };
    run_groups<V>(call.batch, matrices(call) + rest(call), threads, compute);
  }

  void pack() const {
    for (int k = 0; k < 2 * depth; ++k) {
      const bool last = k == 2 * depth - 1;
      const T* from = last        ? static_cast<const T*>(call.exit)
                      : k < depth ? static_cast<const T*>(call.entry) + Index(k) * call.inputs * w
                                  : hidden(k - depth + 1);
      const Index step = last ? n : w;
      matrix(k).pack(from, call.backward ? 1 : step, call.backward ? step : 1);
    }
  }

  void compute(Index from, int size) {
    first = from, count = size;
    call.backward ? pull_back() : roll_out();
  }

 private:
  // Matrix k < depth is U_k, then come the W, and last is X. Backward they are transposed, and give
  // only what depends on the state.
  Panels<L> shape(int k) const {
    if (k == 2 * depth - 1)
      return {nullptr, call.backward ? n : w + call.inputs, call.backward ? w + moving : n};
    if (k >= depth) return {nullptr, w, w};
    return {nullptr, call.backward ? w : call.inputs, call.backward ? moving : w};
  }
  Index offset(int k) const {
    const Index entries = lesser(k, depth), hidden = lesser(k - entries, depth - 1);
    return entries * shape(0).size() + hidden * shape(depth).size() +
           (k - entries - hidden) * shape(2 * depth - 1).size();
  }
  Panels<L> matrix(int k) const { return {packed + offset(k), shape(k).rows, shape(k).columns}; }
  T* own_rows() const { return reinterpret_cast<T*>(own); }
  Index before_deltas() const {
    return ceil_div(kGroup * Index(seen_step + gains_step + 3 * n + w), L::kCount);
  }
  int evaluations() const { return kStages * call.steps + 1; }
  const T* hidden(int l) const {
    return static_cast<const T*>(call.hidden) + Index(l - 1) * (w + 1) * w;
  }

  T* rows_of(void* array, int evaluation, int step) const {
    return static_cast<T*>(array) + (first * evaluations() + Index(evaluation) * count) * step;
  }
  T* knot(int b, int step, int which) const {
    return static_cast<T*>(call.knots) + (((first + b) * (call.steps + 1) + step) * 2 + which) * n;
  }

  // Calls body(b, j, left) for each vector of `size` numbers of each member.
  template <class Body>
  PNC_INLINE void each(int size, Body body) const {
    for (int b = 0; b < count; ++b) {
      int j = 0;
      for (; j + L::kCount <= size; j += L::kCount) body(b, j, L::kCount);
      if (j < size) body(b, j, size - j);
    }
  }

  // Evaluation e at the time t, for the states in `state`. Both it and `out` are [member][n].
  __attribute__((noinline)) void evaluate(int e, T t, const T* state, T* out) const {
    T* const seen = call.seen ? rows_of(call.seen, e, seen_step) : own_rows() + 3 * kGroup * n;
    T* const gains = call.seen ? rows_of(call.gains, e, gains_step) : seen + kGroup * seen_step;
    T* const xi = seen + depth * w;
    const bool keeps = call.seen;
    const int timed = moving + (call.steps > 0), given = call.inputs - timed;
    for (int b = 0; b < count; ++b) {
      T* row = xi + b * seen_step;
      __builtin_memcpy(row, state + b * n, moving * sizeof(T));
      if (call.steps) row[moving] = 2 * t - 1;
      __builtin_memcpy(row + timed, static_cast<const T*>(call.context) + (first + b) * given,
                       given * sizeof(T));
    }
    for (int l = 0; l < depth; ++l) {
      T *const gate = gains + l * w, *const inner = gains + (depth + l - 1) * w,
               *const eta = seen + l * w;
      matrix(l).multiply(count, xi, seen_step, gate, gains_step, false);
      if (l == 0) {
        each(w, [=](int b, int j, int left) PNC_LAMBDA {
          V value[1] = {L::load(gate + b * gains_step + j, left)};
          L::tanh(value);
          L::store(eta + b * seen_step + j, value[0], left);
          if (keeps) L::store(gate + b * gains_step + j, T(1) - value[0] * value[0], left);
        });
        continue;
      }
      matrix(depth + l - 1).multiply(count, eta - w, seen_step, inner, gains_step, false);
      const T* bias = hidden(l) + w * w;
      each(w, [=](int b, int j, int left) PNC_LAMBDA {
        const Index at = b * gains_step + j, own = b * seen_step + j;
        const V g = L::load(gate + at, left);
        V both[2] = {g * T(0.5), L::load(inner + at, left) + L::load(bias + j, left)};
        L::tanh(both);
        const V sigmoid = both[0] * T(0.5) + T(0.5), silu = g * sigmoid;
        L::store(eta + own, L::load(eta + own - w, left) + silu * both[1], left);
        if (!keeps) return;
        L::store(gate + at, (sigmoid + silu * (T(1) - sigmoid)) * both[1], left);
        L::store(inner + at, silu * (T(1) - both[1] * both[1]), left);
      });
    }
    matrix(2 * depth - 1).multiply(count, xi - w, seen_step, out, n, false);
  }

  // Stage k's state is the step's own plus `ahead` times the last stage's output.
  T ahead(int k) const { return (k == 3 ? T(1) : T(0.5)) / T(call.steps); }
  T weight(int k) const { return (k % 3 ? T(2) : T(1)) / T(6 * call.steps); }

  void roll_out() const {
    T *const state = own_rows(), *const out = state + kGroup * n, *const last = out + kGroup * n;
    T* const error = call.error ? static_cast<T*>(call.error) + first : nullptr;
    for (int b = 0; b < count; ++b) {
      for (int j = 0; j < n; ++j)
        state[b * n + j] = moving ? static_cast<const T*>(call.start)[(first + b) * n + j] : 0;
      if (error) error[b] = 0;
    }
    for (int step = 0;; ++step) {
      const T now = step ? T(step) / T(call.steps) : 0;
      evaluate(kStages * step, now, state, out);
      for (int b = 0; b < count; ++b) {
        __builtin_memcpy(knot(b, step, 0), state + b * n, n * sizeof(T));
        __builtin_memcpy(knot(b, step, 1), out + b * n, n * sizeof(T));
        if (!error || !step) continue;
        T square = 0;  // against the embedded third-order step
        for (int j = b * n; j < (b + 1) * n; ++j) square += (out[j] - last[j]) * (out[j] - last[j]);
        error[b] += T(__builtin_sqrt(square)) * weight(0);
      }
      if (step == call.steps) return;
      for (int k = 0; k < kStages; ++k) {
        const T share = weight(k), next = k + 1 < kStages ? ahead(k + 1) : 0;
        T* const output = k + 1 < kStages ? out : last;
        if (k) evaluate(kStages * step + k, now + ahead(k), state, output);
        each(n, [&](int b, int j, int left) PNC_LAMBDA {
          const V slope = L::load(output + b * n + j, left),
                  own = L::load(knot(b, step, 0) + j, left);
          T* const sum = knot(b, step + 1, 0) + j;
          const V total = (k ? L::load(sum, left) : own) + share * slope;
          L::store(sum, total, left);
          L::store(state + b * n + j, k + 1 < kStages ? own + next * slope : total, left);
        });
      }
    }
  }

  // From the adjoint of evaluation e's output, which is among its deltas, to those of eta and of
  // the state. `pulled` is [member][w + n].
  __attribute__((noinline)) void pull_evaluation(int e, T* pulled) const {
    const T* const gains = rows_of(call.gains, e, gains_step);
    T* const deltas = rows_of(call.deltas, e, deltas_step);
    const int step = w + n;
    matrix(2 * depth - 1).multiply(count, deltas + gains_step, deltas_step, pulled, step, false);
    for (int l = depth - 1; l >= 0; --l) {
      const int inner = (depth + l - 1) * w;
      each(w, [=](int b, int j, int left) PNC_LAMBDA {
        const V adjoint = L::load(pulled + b * step + j, left);
        const T* from = gains + b * gains_step + j;
        T* to = deltas + b * deltas_step + j;
        L::store(to + l * w, adjoint * L::load(from + l * w, left), left);
        if (l) L::store(to + inner, adjoint * L::load(from + inner, left), left);
      });
      matrix(l).multiply(count, deltas + l * w, deltas_step, pulled + w, step, true);
      if (l) matrix(depth + l - 1).multiply(count, deltas + inner, deltas_step, pulled, step, true);
    }
  }

  void pull_back() const {
    // The adjoints of the state after the step in hand, and of the one before it.
    T *const after = own_rows(), *const before = after + kGroup * n,
             *const pulled = before + kGroup * n;
    for (int e = kStages * call.steps; e >= 0; --e) {
      const int step = e / kStages, k = e % kStages;
      const bool inside = step < call.steps, fed = inside && k + 1 < kStages;
      const T share = inside ? weight(k) : 0, next = fed ? ahead(k + 1) : 0;
      T* const output = rows_of(call.deltas, e, deltas_step) + gains_step;
      each(n, [&](int b, int j, int left) PNC_LAMBDA {
        V adjoint = k ? V{} : L::load(knot(b, step, 1) + j, left);
        if (inside) adjoint += share * L::load(after + b * n + j, left);
        if (fed) adjoint += next * L::load(pulled + b * (w + n) + w + j, left);
        L::store(output + b * deltas_step + j, adjoint, left);
      });
      pull_evaluation(e, pulled);
      each(moving, [&](int b, int j, int left) PNC_LAMBDA {
        V sum = L::load(pulled + b * (w + n) + w + j, left);
        if (inside) sum += L::load((fed ? before : after) + b * n + j, left);
        if (k) return L::store(before + b * n + j, sum, left);
        L::store(after + b * n + j, sum + L::load(knot(b, step, 0) + j, left), left);
      });
    }
    if (moving)
      __builtin_memcpy(static_cast<T*>(call.pulled) + first * n, after, count * n * sizeof(T));
    if (call.gradients) sum_gradients();
  }

  // Each matrix's is its inputs times its deltas, summed over the group's evaluations.
  void sum_gradients() const {
    const T *const seen = rows_of(call.seen, 0, seen_step), *const xi = seen + depth * w;
    const T* const deltas = rows_of(call.deltas, 0, deltas_step);
    const Index size = Index(depth) * call.inputs * w + Index(depth - 1) * (w + 1) * w +
                       Index(w + call.inputs) * n;
    T* to = static_cast<T*>(call.gradients) + first / kGroup * size;
    for (int k = 0; k < 2 * depth; ++k) {
      const bool last = k == 2 * depth - 1;
      const Panels<L> right{own + before_deltas(), count * evaluations(), last ? n : w};
      const auto add_rows = [&](const T* inputs, int rows) {
        right.multiply(rows, inputs, 1, to, right.columns, false, seen_step);
        to += Index(rows) * right.columns;
      };
      right.pack(deltas + k * w, deltas_step, 1);
      if (k >= depth) add_rows(seen + (k - depth) * w, w);
      if (k < depth || last)
        add_rows(xi, call.inputs);
      else
        add_rows(xi + call.inputs - 1, 1);  // which is 1, for the bias
    }
  }
};

}  // namespace pnc::PNC_ISA
