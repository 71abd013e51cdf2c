// A sum of c_k u_kk with weights of one sign, such as the Laplacian: most of a jet's work.
//
// Its activations' part is the sum over neurons of curve * |d pre / d y|^2, with y_k = x_k /
// sqrt|c_k|. That takes less than JetPass's sweeps in two ways. Several tangents go through a layer
// together, so a neuron's squares are summed in registers. And where the input is linear in x, the
// axes are turned until the first layer's matrix is triangular. No length changes, but there are
// then at most `width` tangents, and they start with many zeros.
#pragma once

#include "cpu/lanes.hpp"
#include "cpu/triangular.hpp"
#include "model/call.hpp"
#include "model/jet.hpp"

namespace pnc::PNC_ISA {

template <class L>
class Laplacian {
  using T = typename L::T;
  using V = typename L::V;
  using Jet = JetPass<L, 0>;
  // The sums of kAxes tangents in four rows fill the registers.
  static constexpr int kAxes = kRegisters == 32 ? 5 : 3, kLeastAxes = (kAxes + 1) / 2;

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
    if (call.shape.activation != Activation::tanh || call.shape.width < kLeastAxes) return;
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
      if (!suits || end - begin < 3 || end - begin <= terms) continue;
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

  // What one layer reads and writes. Tangents are stored [neuron][axis].
  struct Layer {
    const T* matrix;
    const V *slope, *curve;
    V *from, *to;
    int width;
    int zeros;  // if not negative, tangent a of `from` starts with zeros + a zeros
    bool last;
  };

  // Carries `Axes` tangents, from number `done`, through the layers.
  template <int Axes>
  __attribute__((noinline)) V sweep(const Jet& jet, int done) const {
    const int w = jet.shape.width;
    V *work = jet.state + jet.at.work, total{};
    Layer layer{jet.theta + jet.shape.offset(1),
                jet.state + jet.at.slope,
                jet.state + jet.at.curve,
                work,
                work + Axes * w,
                w,
                linear ? done : -1,
                false};
    if (linear)
      start_turned<Axes>(layer, seeds + done * step);
    else
      total = start<Axes>(layer, jet, done);
    for (int l = 1; l < jet.shape.depth; ++l) {
      layer.slope += w;
      layer.curve += w;
      layer.last = l + 1 == jet.shape.depth;
      int i = 0;
      for (; i + 4 <= w; i += 4) rows<4, Axes>(layer, i, total);
      if (w & 2) rows<2, Axes>(layer, i, total);
      if (w & 1) rows<1, Axes>(layer, w - 1, total);
      V* const spare = layer.from;
      layer.from = layer.to;
      layer.to = spare;
      layer.matrix += w * (w + 1);
      layer.zeros = -1;
    }
    return total;
  }

  template <int Axes>
  PNC_INLINE void start_turned(const Layer& layer, const T* seed) const {
    V* to = layer.from;
    for (V* end = to + layer.zeros * Axes; to < end; to += Axes) {
      PNC_UNROLL
      for (int a = 0; a < Axes; ++a) to[a] = V{};
    }
    for (int i = layer.zeros; i < layer.width; ++i, to += Axes) {
      const V slope = layer.slope[i];
      PNC_UNROLL
      for (int a = 0; a < Axes; ++a) to[a] = seed[a * step + i] * slope;
    }
  }

  // Returns the first layer's share.
  template <int Axes>
  PNC_INLINE V start(const Layer& layer, const Jet& jet, int done) const {
    const int inputs = jet.shape.inputs(), second = inputs - jet.shape.dim;
    int k[Axes];
    V rate[Axes], other[Axes], total{};
    PNC_UNROLL
    for (int a = 0; a < Axes; ++a) {
      k[a] = axis(done + a);
      rate[a] = roots[done + a] * jet.state[jet.at.rate + k[a]];
      other[a] = roots[done + a] * jet.state[jet.at.rate + second + k[a]];
    }
    const T* row = jet.theta;
    for (int i = 0; i < layer.width; ++i, row += inputs) {
      V square{};
      PNC_UNROLL
      for (int a = 0; a < Axes; ++a) {
        V pre = row[k[a]] * rate[a];
        if (second) pre += row[second + k[a]] * other[a];
        square += pre * pre;
        layer.from[i * Axes + a] = layer.slope[i] * pre;
      }
      total += layer.curve[i] * square;
    }
    return total;
  }

  template <int Rows, int Axes>
  static PNC_INLINE void rows(const Layer& layer, int i, V& total) {
    const Index w = layer.width;
    V pre[Rows][Axes] = {};
    const T *entry = layer.matrix + i * w, *const end = entry + w;
    const V* in = layer.from;
    const auto add_column = [&](int axes) PNC_LAMBDA {
      PNC_UNROLL
      for (int r = 0; r < Rows; ++r) {
        PNC_UNROLL
        for (int a = 0; a < Axes; ++a)
          if (a < axes) L::accumulate(pre[r][a], L::splat(entry[r * w]), in[a]);
      }
      ++entry;
      in += Axes;
    };
    if (layer.zeros >= 0) {
      entry += layer.zeros;
      in += layer.zeros * Axes;
      PNC_UNROLL
      for (int axes = 1; axes < Axes; ++axes) add_column(axes);
    }
    do add_column(Axes);
    while (entry < end);

    if (layer.last)
      finish<true>(layer, i, pre, total);
    else
      finish<false>(layer, i, pre, total);
  }

  template <bool Last, int Rows, int Axes>
  static PNC_INLINE void finish(const Layer& layer, int i, const V (&pre)[Rows][Axes], V& total) {
    const V *slope = layer.slope + i, *curve = layer.curve + i, *from = layer.from + i * Axes;
    V *to = layer.to + i * Axes, squares[Rows];
    PNC_UNROLL
    for (int a = 0; a < Axes; ++a) {
      PNC_UNROLL
      for (int r = 0; r < Rows; ++r) {
        if (a == 0) squares[r] = pre[r][a] * pre[r][a];
        if (a > 0) L::accumulate(squares[r], pre[r][a], pre[r][a]);
        if (!Last) to[r * Axes + a] = from[r * Axes + a] + slope[r] * pre[r][a];
      }
    }
    PNC_UNROLL
    for (int r = 0; r < Rows; ++r) total += curve[r] * squares[r];
  }
};

}  // namespace pnc::PNC_ISA
