// What a call needs of a model with one tanh layer, as sums over its neurons.
//
// Any derivative of the network in its inputs is the sum of c_i tanh^(n)(pre_i), with weights c
// that are the same at every point. Such a sum is a channel of order n. So are the parts of J v.
// So no sweep is needed for an axis.
#pragma once

#include "cpu/formula.hpp"
#include "model/taylor.hpp"

namespace pnc::PNC_ISA {

// Channels are numbered by their order. Their weights go with tanh and with each tanh_factor().
template <class T>
class Channels {
  static constexpr int kOrders = kMostOrder + 1;
  const Call& call;
  const T* const table;

 public:
  const bool waves;                              // whether the inputs are cosines and sines
  bool has_value = false, has_gradient = false;  // N, and its derivatives in the inputs
  int first[kOrders + 1];                        // of each order, and then their number
  int highest;                                   // of the orders that have any
  int head_rate, input_rates, bias_rate;         // J v's; the last follows one for each input
  int of_table[kOrders];                         // the first of each order that the table asks for

  explicit Channels(const Call& c)
      : call(c),
        table(static_cast<const T*>(c.table)),
        waves(c.shape.periodic() || c.shape.boundary == Boundary::neumann) {
    const Shape& s = c.shape;
    const bool jet = c.kernel == Kernel::jet, moves = c.velocity;
    has_gradient = (jet && c.out[1]) || formula_of<Lanes<T>>(c).reads(Operation::first) ||
                   (c.terms && !c.order && s.boundary != Boundary::none) ||
                   (s.periodic() && (moves || c.kernel == Kernel::residual));
    has_value =
        jet || formula_of<Lanes<T>>(c).reads(Operation::value) || (has_gradient && s.enveloped());
    const int own[kOrders] = {has_value + moves,
                              has_gradient * s.inputs() + moves * (s.inputs() + 1)};
    int more[kOrders] = {};
    if (c.order)
      for_coefficients([&](const T*, int n) { ++more[n]; });
    else if (waves)
      for_terms(
          [&](int, int i, int j, T) { for_input_pairs(i, j, [&](int, int, T) { ++more[2]; }); });
    else if (c.sums)
      more[2] = c.sums + s.paired() * s.inputs();
    first[0] = 0;
    for (int n = 0; n < kOrders; ++n) first[n + 1] = (of_table[n] = first[n] + own[n]) + more[n];
    for (highest = kMostOrder; highest && first[highest] == count();) --highest;
    head_rate = has_value, input_rates = first[1] + has_gradient * s.inputs();
    bias_rate = input_rates + s.inputs();
  }

  int count() const { return first[kOrders]; }

  // Inputs that are linear in x take one channel for each sum of second derivatives. Their mean
  // square adds one for its product with each input. Waves take one for each term u_ij and each
  // pair of inputs that depend on its axes: this calls body(a, b, times), where a and b number
  // their rates.
  template <class Body>
  PNC_INLINE void for_input_pairs(int i, int j, Body body) const {
    const int d = call.shape.dim;
    body(i, j, 1);
    if (!call.shape.periodic()) return;
    body(d + i, d + j, 1);
    body(i, d + j, i == j ? 2 : 1);
    if (i != j) body(d + i, j, 1);
  }

  // How far apart the channels' weights lie. A power of two would put them on one set of the cache.
  Index step() const { return call.shape.width + 16; }

  // Fills weights [channel][neuron].
  __attribute__((noinline)) void weigh(const Member<T>& member, T* weights) const {
    const Shape s = call.shape;
    const Index w = s.width, d = s.dim, inputs = s.inputs();
    const T *const theta = member.theta, *const head = theta + s.head(), *const v = member.velocity;
    const auto set = [&](int channel, auto weight) PNC_LAMBDA {
      for (Index i = 0; i < w; ++i) weights[channel * step() + i] = weight(i);
    };
    const auto columns = [&](int channel, const T* matrix) PNC_LAMBDA {
      for (int j = 0; j < inputs; ++j)
        set(channel + j, [&](Index i) { return head[i] * matrix[i * inputs + j]; });
    };
    const auto rate = [&](int k) { return 2 * member.box[2 * d + k]; };
    if (has_value) set(0, [&](Index i) { return head[i]; });
    if (has_gradient) columns(first[1], theta);
    if (v) {
      set(head_rate, [&](Index i) { return v[head - theta + i]; });
      set(bias_rate, [&](Index i) { return head[i] * v[w * inputs + i]; });
      columns(input_rates, v);
    }
    int next[kOrders];
    for (int n = 0; n < kOrders; ++n) next[n] = of_table[n];
    if (call.order) {
      for_coefficients([&](const T* row, int n) {
        set(next[n]++, [&](Index i) {
          T along = 0, weight = (n & 2 ? -row[2] : row[2]) * head[i];
          for (int k = 0; k < d; ++k) along += theta[i * d + k] * rate(k) * row[3 + k];
          for (int power = 0; power < n; ++power) weight *= along;
          return weight;
        });
      });
      return;
    }
    const auto product = [&](Index i, int a, int b) {
      return head[i] * theta[i * inputs + a] * theta[i * inputs + b];
    };
    for (int sum = 0; sum < (waves ? 0 : call.sums); ++sum)
      set(next[2] + sum, [](Index) { return T(0); });
    for_terms([&](int sum, int a, int b, T factor) {
      if (waves)
        return for_input_pairs(a, b, [&](int p, int q, T times) {
          set(next[2]++, [&](Index i) { return times * product(i, p, q); });
        });
      factor *= rate(a) * rate(b);
      for (Index i = 0; i < w; ++i)
        weights[(next[2] + sum) * step() + i] += factor * product(i, a, b);
    });
    for (int j = 0; j < (call.sums && s.boundary == Boundary::space ? inputs : 0); ++j)
      set(next[2] + call.sums + j, [&](Index i) { return product(i, j, int(d)); });
  }

 private:
  // Calls body(sum, i, j, weight) for a table of second derivatives.
  template <class Body>
  PNC_INLINE void for_terms(Body body) const {
    for (const T *term = table, *end = table + 4 * call.terms; term < end; term += 4)
      body(int(term[0]), int(term[1]), int(term[2]), term[3]);
  }

  // Calls body(row, n) for each coefficient n of N that a Taylor table's row needs.
  template <class Body>
  PNC_INLINE void for_coefficients(Body body) const {
    const Index size = 3 + call.shape.dim;
    for (const T *row = table, *end = table + size * call.terms; row < end; row += size)
      for (int n = lowest_coefficient(call.shape, row); n <= int(row[1]); ++n) body(row, n);
  }
};

}  // namespace pnc::PNC_ISA
