// A sum of c_k u_kk with weights of one sign, such as the Laplacian: most of a jet's work.
//
// Its activations' part is the sum over neurons of curve * |d pre / d y|^2, with y_k = x_k /
// sqrt|c_k|. That takes less than JetPass's sweeps in two ways. Several tangents go through a layer
// together, so a neuron's squares are summed in registers. And where the input is linear in x, the
// axes are turned until the first layer's matrix is triangular. No length changes, but there are
// then at most `width` tangents, and they start with many zeros.
#pragma once

#include "cpu/lanes.hpp"
#include "cpu/tangents.hpp"
#include "cpu/triangular.hpp"
#include "model/call.hpp"
#include "model/jet.hpp"

namespace pnc::PNC_ISA {

template <class L>
class Laplacian {
  using T = typename L::T;
  using V = typename L::V;
  using Jet = JetPass<L, 0>;
  // The sums of kAxes tangents in three or four rows fill the registers.
  static constexpr int kAxes = kRegisters == 32 ? 5 : 4, kLeastAxes = (kAxes + 1) / 2;

 public:
  int first = 0, terms = 0, sum = 0;  // its rows of the call's table, if any, and which sum it is

  // How many vectors it needs for one member, and for the lane in hand.
  static int scratch(const Shape& s) { return (s.dim + 1) * column_size(s) + 2 * roots_size(s); }
  static int work(const Shape& s) { return 2 * kAxes * s.width; }

  Laplacian(const Call& call, const T* call_table, V* scratch)
      : linear(call.shape.linear_input()),
        step(column_size(call.shape) * L::kCount),
        roots(reinterpret_cast<T*>(scratch)),
        bends(reinterpret_cast<T*>(scratch + roots_size(call.shape))),
        squares(reinterpret_cast<T*>(scratch + 2 * roots_size(call.shape))),
        seeds(squares + step) {
    const Shape& s = call.shape;
    if (s.activation != Activation::tanh || s.width < kLeastAxes || call.order) return;
    choose(call_table, call.terms);
    table = call_table + 4 * first;
    tangents = !linear ? terms : call.shape.depth > 1 ? int(lesser(terms, call.shape.width)) : 0;
  }

  // Fills the scratch for the jet's member.
  void prepare(const Jet& jet) const {
    if (!terms) return;
    for (int k = 0; k < jet.shape.dim; ++k) bends[k] = 0;
    for (int n = 0; n < terms; ++n) {
      roots[n] = T(__builtin_sqrt(__builtin_fabs(weight(n))));
      bends[axis(n)] = weight(n) * jet.bend_factor(axis(n));
    }
    if (!linear) return;
    for (int i = 0; i < step; ++i) squares[i] = 0;
    for (int n = 0; n < terms; ++n) {
      const T rate = 2 * jet.scale(axis(n)) * roots[n], *entry = jet.theta + axis(n);
      T* column = seeds + n * step;
      for (int i = 0; i < step; ++i) {
        column[i] = i < jet.shape.width ? rate * entry[i * jet.shape.dim] : 0;
        squares[i] += column[i] * column[i];
      }
    }
    make_triangular<L>(seeds, tangents, terms, step);
  }

  // `jet` has run backward(). The slots from `jet.at.work` number at least work().
  __attribute__((noinline)) V operator()(const Jet& jet) const {
    V inner{}, rest{};
    for (int done = 0, groups = int(ceil_div(tangents, kAxes)); groups; --groups) {
      const int count = int(ceil_div(tangents - done, groups));
      inner += sweep_of<kAxes>(count, jet, done);
      done += count;
    }
    if (linear)
      for (int i = 0; i < jet.shape.width; ++i) inner += squares[i] * jet.state[jet.at.curve + i];
    for (int k = 0; k < jet.shape.dim; ++k) rest += bends[k] * jet.bend(k);
    return rest + jet.activations(weight(0) < 0 ? -inner : inner);
  }

 private:
  bool linear;
  int step, tangents = 0;
  const T* table = nullptr;
  T* roots;    // of the weights' sizes
  T* bends;    // by axis: the weight times bend_factor
  T* squares;  // if linear: |d pre / d y|^2 of the first layer
  T* seeds;    // and the triangular d pre / d y, with its columns `step` apart

  static int column_size(const Shape& s) { return int(ceil_div(s.width, L::kCount)); }
  static int roots_size(const Shape& s) { return int(ceil_div(s.dim, L::kCount)); }
  int axis(int n) const { return int(table[4 * n + 1]); }
  T weight(int n) const { return table[4 * n + 3]; }

  // The longest sum that suits.
  void choose(const T* rows, int count) {
    for (int begin = 0, end = 0; begin < count; begin = end) {
      const T* head = rows + 4 * begin;
      bool suits = true;
      for (const T* row = head; end < count && row[0] == head[0]; ++end, row += 4)
        suits = suits && row[1] == row[2] && (row[3] < 0) == (head[3] < 0);
      if (!suits || end - begin < kLeastAxes || end - begin <= terms) continue;
      first = begin;
      terms = end - begin;
      sum = int(head[0]);
    }
  }

  template <int Most>
  PNC_INLINE V sweep_of(int count, const Jet& jet, int done) const {
    if constexpr (Most > kLeastAxes)
      if (count < Most) return sweep_of<Most - 1>(count, jet, done);
    return sweep<Most>(jet, done);
  }

  // Carries `Axes` tangents, from number `done`, through the layers.
  template <int Axes>
  __attribute__((noinline)) V sweep(const Jet& jet, int done) const {
    const Index w = jet.shape.width, curve = jet.at.curve - jet.at.slope;
    V *from = jet.state + jet.at.work, *to = from + Axes * w, total{};
    const V* slope = jet.state + jet.at.slope;
    if (linear)
      start_turned<Axes>(from, slope, w, done);
    else
      total = start<Axes>(from, jet, done);
    const T* matrix = jet.forward + jet.shape.offset(1);
    const V* const last = slope + (jet.shape.depth - 1) * w;
    for (Index zeros = linear ? done : -1; slope < last; zeros = -1, matrix += w * (w + 1)) {
      slope += w;
      TangentLayer<L, Axes>{from, w, zeros, curve}.run(matrix, slope, slope < last ? to : nullptr,
                                                       total);
      V* const spare = from;
      from = to;
      to = spare;
    }
    return total;
  }

  template <int Axes>
  PNC_INLINE void start_turned(V* to, const V* slope, Index width, int done) const {
    for (V* end = to + done * Axes; to < end; to += Axes) {
      PNC_UNROLL
      for (int a = 0; a < Axes; ++a) to[a] = V{};
    }
    const T* seed = seeds + done * step;
    for (Index i = done, apart = step; i < width; ++i, to += Axes) {
      const V gain = slope[i];
      PNC_UNROLL
      for (int a = 0; a < Axes; ++a) to[a] = seed[a * apart + i] * gain;
    }
  }

  // Returns the first layer's share.
  template <int Axes>
  PNC_INLINE V start(V* to, const Jet& jet, int done) const {
    const int inputs = jet.shape.inputs(), second = jet.shape.paired() ? jet.shape.dim : 0;
    int k[Axes], partner[Axes];
    V rate[Axes], other[Axes], total{};
    PNC_UNROLL
    for (int a = 0; a < Axes; ++a) {
      k[a] = axis(done + a);
      partner[a] = jet.shape.partner(k[a]);
      rate[a] = roots[done + a] * jet.state[jet.at.rate + k[a]];
      other[a] = roots[done + a] * jet.state[jet.at.rate + second + k[a]];
    }
    const T* row = jet.theta;
    for (int i = 0; i < jet.shape.width; ++i, row += inputs) {
      V square{};
      PNC_UNROLL
      for (int a = 0; a < Axes; ++a) {
        V pre = row[k[a]] * rate[a];
        if (second) pre += row[partner[a]] * other[a];
        square += pre * pre;
        to[i * Axes + a] = jet.state[jet.at.slope + i] * pre;
      }
      total += jet.state[jet.at.curve + i] * square;
    }
    return total;
  }
};

}  // namespace pnc::PNC_ISA
