// A mixture of Gaussians at one lane of points: its jet, J v, and their gradients.
//
// Each component is e = exp(a - |z|^2 / 2), with y = x - mean and z = R y for a lower triangle R.
// With p = R^T z and P = R^T R, its derivatives are -e p_i and e (p_i p_j - P_ij). Its parameters
// are a, the mean, and R by rows. L is a lane type as in network.hpp, which also has L::exp.
#pragma once

#include "model/shape.hpp"

namespace pnc {

// Where each quantity starts among a lane's slots.
struct MixtureSlots {
  int one, x, y, z, p, moved_z;  // `moved_z` is y times the velocity of R
  int e, rate, step;             // e; the rate of log e; how far the next component's six lie
  int first, seconds;            // u's gradient, and the call's sums of second derivatives
  int pulled_p, pulled_z, pulled_x;
  int of_traces;       // [component][sum], if it keeps them
  int entries, count;  // a gradient in one component's parameters

  // If it `keeps` every component's, a pullback that follows run() need not find them again.
  PNC_INLINE MixtureSlots(const Shape& s, int sums, bool keeps = false) {
    count = 0;
    const auto take = [&](int size) PNC_LAMBDA { return (count += size) - size; };
    const int d = s.dim;
    one = take(1), x = take(d), y = take(d), z = take(d), p = take(d), moved_z = take(d);
    e = take(1), rate = take(1), step = keeps ? count - y : 0;
    take((s.width - 1) * step);
    first = take(d), seconds = take(sums), pulled_p = take(d), pulled_z = take(d);
    pulled_x = take(d), entries = take(s.component_size());
    of_traces = take(keeps ? s.width * sums : 0);
  }
};

// The points are in the slots from `at.x`. `velocity` may be null.
template <class L>
struct MixturePass {
  using T = typename L::T;
  using V = typename L::V;
  using State = typename L::State;

  Shape shape;
  MixtureSlots at;
  const T *theta, *velocity, *table;
  int terms;
  State state;
  V value, moved;             // u and J v
  const T* traces = nullptr;  // [component][sum]: the table's sums of P's entries, if they are kept
  int sums = 0;

  PNC_INLINE void keep_traces(T* place, int count) {
    traces = place, sums = count;
    for_components([&](int k, int offset) PNC_LAMBDA {
      for (int sum = 0; sum < sums; ++sum)
        place[k * sums + sum] = 0, state[at.of_traces + k * sums + sum] = V{};
      for_terms([&](int sum, int i, int j, T weight, bool)
                    PNC_LAMBDA { place[k * sums + sum] += weight * precision(offset, i, j); });
    });
  }

  PNC_INLINE V coordinate(int k) const { return state[at.x + k]; }
  PNC_INLINE V whole() const { return value; }
  PNC_INLINE V first(int k) const { return state[at.first + k]; }

  // Sets u and J v; and if asked, the derivatives.
  PNC_INLINE void run(bool derivatives) {
    const auto s = state;
    value = moved = V{};
    for (int n = at.first; n < at.pulled_p; ++n) s[n] = V{};
    for_components([&](int k, int offset) PNC_LAMBDA {
      const auto own = of_component(k), p = own + at.p;
      const V e = own[at.e] = component(own, offset, derivatives || velocity);
      value += e;
      if (velocity) moved += e * (own[at.rate] = rate(own, offset));
      if (!derivatives) return;
      PNC_UNROLL_FEW
      for (int i = 0; i < shape.dim; ++i) s[at.first + i] -= e * p[i];
      V total{};
      for_terms([&](int sum, int i, int j, T weight, bool last) PNC_LAMBDA {
        total += weight * (traces ? p[i] * p[j] : p[i] * p[j] - precision(offset, i, j));
        if (!last) return;
        s[at.seconds + sum] += e * (traces ? total - traces[k * sums + sum] : total);
        total = V{};
      });
    });
  }

  // Calls emit(offset, entries) with each component's part of J's row, times `factor`.
  template <class Emit>
  PNC_INLINE void row(V factor, Emit emit) const {
    const auto entries = state + at.entries;
    const int d = shape.dim;
    for_components([&](int k, int offset) PNC_LAMBDA {
      const auto s = of_component(k);
      const V e = entries[0] = factor * (at.step ? V(s[at.e]) : component(s, offset, true));
      PNC_UNROLL_FEW
      for (int i = 0; i < d; ++i) entries[1 + i] = e * s[at.p + i];
      auto to = entries + (1 + d);
      PNC_ROLLED
      for (int r = 0; r < d; to = to + ++r) {
        const V left = -e * s[at.z + r];
        for (int i = 0; i <= r; ++i) to[i] = left * s[at.y + i];
      }
      emit(offset, entries);
    });
  }

  // The same for the gradient of a weighted sum of the jet's entries and J v. `weights` is as in
  // pullback.hpp. The gradient in x is left from `at.pulled_x`.
  template <class Weights, class Emit>
  PNC_INLINE void pull_back(const Weights& weights, Emit emit) const {
    const auto s = state;
    const auto pulled_p = s + at.pulled_p, pulled_z = s + at.pulled_z, entries = s + at.entries;
    const int d = shape.dim;
    for (int i = 0; i < d; ++i) s[at.pulled_x + i] = V{};
    for_components([&](int k, int offset) PNC_LAMBDA {
      const auto mine = of_component(k), y = mine + at.y, z = mine + at.z, p = mine + at.p;
      const T *root = theta + offset + 1 + d, *own = velocity ? velocity + offset : nullptr;
      const V e = at.step ? V(mine[at.e]) : component(mine, offset, true);
      const V of_rate = own ? e * weights.tangent() : V{};
      V total = e * weights.value();
      if (own) total += of_rate * (at.step ? V(mine[at.rate]) : rate(mine, offset));
      PNC_ROLLED
      for (int i = 0; i < d; ++i) {
        const V given = e * weights.first(i);
        total -= given * p[i];
        pulled_p[i] = (own ? own[1 + i] * of_rate : V{}) - given;
      }
      for_terms([&](int sum, int i, int j, T weight, bool last) PNC_LAMBDA {
        const V of_sum = e * weights.second(sum), given = weight * of_sum, push = given * p[j];
        total += push * p[i];
        if (!traces) total -= given * precision(offset, i, j);
        if (traces && last) total -= of_sum * traces[k * sums + sum];
        pulled_p[i] += i == j ? push + push : push;
        if (i != j) pulled_p[j] += given * p[i];
      });
      entries[0] = total;
      multiply(root, pulled_p, pulled_z);
      const auto of_root = entries + (1 + d), of_mean = entries + 1;
      auto to = of_root;
      PNC_ROLLED
      for (int r = 0; r < d; to = to + ++r) {
        const V left = pulled_z[r] -= total * z[r] + (own ? of_rate * mine[at.moved_z + r] : V{});
        for (int i = 0; i <= r; ++i) to[i] = z[r] * pulled_p[i] + left * y[i];
      }
      if (!traces)
        pull_traces(offset, of_root, [&](int sum) PNC_LAMBDA { return e * weights.second(sum); });
      for (int sum = 0; sum < sums; ++sum)
        s[at.of_traces + k * sums + sum] += e * weights.second(sum);
      multiply_transposed(root, pulled_z, of_mean);
      if (own) multiply_transposed(own + 1 + d, z, pulled_p);
      PNC_ROLLED
      for (int i = 0; i < d; ++i) {
        const V of_y = of_mean[i] - (own ? of_rate * pulled_p[i] : V{});
        of_mean[i] = -of_y;
        s[at.pulled_x + i] += of_y;
      }
      emit(offset, entries);
    });
  }

  // If the traces are kept, pull_back() leaves out their part. This adds it for all its calls.
  PNC_INLINE void add_traces(State totals) const {
    for_components([&](int k, int offset) PNC_LAMBDA {
      pull_traces(offset, totals + (offset + 1 + shape.dim),
                  [&](int sum) PNC_LAMBDA -> V { return state[at.of_traces + k * sums + sum]; });
    });
  }

 private:
  template <class Weight>
  PNC_INLINE void pull_traces(int offset, State of_root, Weight of_sum) const {
    const T* root = theta + offset + 1 + shape.dim;
    for_terms([&](int sum, int i, int j, T weight, bool) PNC_LAMBDA {
      const V given = weight * of_sum(sum);
      for (int r = j, n = j * (j + 1) / 2; r < shape.dim; n += ++r) {
        of_root[n + i] -= root[n + j] * given;
        of_root[n + j] -= root[n + i] * given;
      }
    });
  }

  PNC_INLINE State of_component(int k) const { return state + k * at.step; }

  template <class Body>
  PNC_INLINE void for_components(Body body) const {
    PNC_ROLLED
    for (int k = 0; k < shape.width; ++k) body(k, k * shape.component_size());
  }

  // Calls body(sum, i, j, weight, whether it is the last of its sum), with i <= j.
  template <class Body>
  PNC_INLINE void for_terms(Body body) const {
    PNC_ROLLED
    for (const T *term = table, *end = table + 4 * terms; term < end; term += 4)
      body(int(term[0]), int(term[1]), int(term[2]), term[3],
           term + 4 == end || term[4] != term[0]);
  }

  // Two rows at a time, which share their inputs.
  PNC_INLINE void multiply(const T* row, State in, State out) const {
    int r = shape.dim % 2;
    if (r) out[0] = *row++ * in[0];
    PNC_ROLLED
    for (; r < shape.dim; row += 2 * r + 3, r += 2) {
      const T* next = row + r + 1;
      V upper{}, lower = next[r + 1] * in[r + 1];
      PNC_ROLLED
      for (int i = 0; i <= r; ++i) upper += row[i] * in[i], lower += next[i] * in[i];
      out[r] = upper, out[r + 1] = lower;
    }
  }

  PNC_INLINE void multiply_transposed(const T* root, State in, State out) const {
    const int d = shape.dim;
    if (d % 2) out[d - 1] = root[d * (d + 1) / 2 - 1] * in[d - 1];
    PNC_ROLLED
    for (int i = 0; i + 1 < d; i += 2) {
      const T* entry = root + i * (i + 3) / 2;
      V left = *entry * in[i], right{};
      PNC_ROLLED
      for (int r = i + 1; r < d; ++r) {
        entry += r;
        left += entry[0] * in[r], right += entry[1] * in[r];
      }
      out[i] = left, out[i + 1] = right;
    }
  }

  // P_ij, for i <= j.
  PNC_INLINE T precision(int offset, int i, int j) const {
    const T* row = theta + offset + 1 + shape.dim + j * (j + 1) / 2;
    T sum = 0;
    PNC_ROLLED
    for (int r = j; r < shape.dim; row += ++r) sum += row[i] * row[j];
    return sum;
  }

  // Returns e, after writing y and z; and if asked, p.
  PNC_INLINE V component(State s, int offset, bool with_p) const {
    const T* own = theta + offset;
    const int d = shape.dim;
    PNC_UNROLL_FEW
    for (int i = 0; i < d; ++i) s[at.y + i] = state[at.x + i] - own[1 + i];
    multiply(own + 1 + d, s + at.y, s + at.z);
    V square{};
    PNC_UNROLL_FEW
    for (int i = 0; i < d; ++i) square += s[at.z + i] * s[at.z + i];
    if (with_p) multiply_transposed(own + 1 + d, s + at.z, s + at.p);
    return L::exp(own[0] - T(0.5) * square);
  }

  // The derivative of log e along the velocity. It follows component().
  PNC_INLINE V rate(State s, int offset) const {
    const T* own = velocity + offset;
    multiply(own + 1 + shape.dim, s + at.y, s + at.moved_z);
    V sum = L::splat(own[0]);
    PNC_UNROLL_FEW
    for (int i = 0; i < shape.dim; ++i)
      sum += own[1 + i] * s[at.p + i] - s[at.z + i] * s[at.moved_z + i];
    return sum;
  }
};

}  // namespace pnc
