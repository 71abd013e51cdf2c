// The pullback's sweeps for the second derivatives, with the tangents of all axes together. A layer
// is then three matrix products, and its totals are loaded and stored once.
#pragma once

#include "cpu/products.hpp"
#include "cpu/slope.hpp"
#include "model/pullback.hpp"

namespace pnc::PNC_ISA {

// Scratch: the axes that the table names, and each axis's place among those; then a record for
// each.
template <class L>
class TermSweeps {
  using T = typename L::T;
  using V = typename L::V;

  // Where each quantity starts in a record. Its d pre / d x, by neuron, comes first.
  struct Record {
    int tangent, step, adjoint, weight, square, size;

    explicit Record(const Shape& s)
        : tangent(s.depth * s.width),
          step(tangent + (s.depth - 1) * s.width),
          adjoint(step + s.width),
          weight(adjoint + s.width),
          square(weight + 1),
          size((square + 1) | 1) {}
  };

  const Shape shape;
  const Record at;
  const T *const table, *const end;
  int *const axes, *const places;
  V* const records;
  int count = 0;

 public:
  static Index scratch(const Call& c) {
    return c.shape.dim + lesser(c.shape.dim, 2 * c.terms) * Record(c.shape).size;
  }

  TermSweeps(const Call& call, V* scratch)
      : shape(call.shape),
        at(shape),
        table(static_cast<const T*>(call.table)),
        end(table + (shape.activation == Activation::tanh ? 4 * call.terms : 0)),
        axes(reinterpret_cast<int*>(scratch)),
        places(axes + shape.dim),
        records(scratch + shape.dim) {
    for (int k = 0; k < shape.dim; ++k) places[k] = -1;
    for (const T* term = table; term < end; term += 4)
      for (const int k : {int(term[1]), int(term[2])})
        if (places[k] < 0) axes[places[k] = count++] = k;
  }

  // Follows the pass's sweep of the network.
  template <class Pass>
  __attribute__((noinline)) void push(const Pass& pass) const {
    const int w = shape.width;
    const V* const rates = pass.state + pass.at.rate;
    for (int a = 0; a < count; ++a) {
      const int k = axes[a];
      const T *own = pass.forward + k * w, *partner = pass.forward + shape.partner(k) * w;
      const V rate = rates[k], other = shape.paired() ? rates[shape.dim + k] : V{};
      V* const pre = record(a);
      PNC_UNROLL_FEW
      for (int i = 0; i < w; ++i) pre[i] = own[i] * rate + partner[i] * other;
      pre[at.square] = V{};
    }
    for (int l = 0; l < (count ? shape.depth : 0); ++l) {
      if (l + 1 == shape.depth) return push_layer<false, false>(pass, l * w);
      l ? push_layer<true, true>(pass, l * w) : push_layer<true, false>(pass, l * w);
      Products<L>::multiply(pass.matrix(pass.forward, l + 1), count, records + at.tangent + l * w,
                            at.size, records + (l + 1) * w, at.size, false);
    }
  }

  // Then writes each sum's share from the activations, as JetPass::activations() takes it.
  template <class Pass>
  __attribute__((noinline)) void gather(const Pass& pass, V* sums, int size) const {
    const V* const curve = pass.state + pass.at.curve;
    for (int sum = 0; sum < size; ++sum) sums[sum] = V{};
    for (const T* term = table; term < end; term += 4) {
      const V *const a = of_axis(term[1]), *const b = of_axis(term[2]);
      V total = a == b ? a[at.square] : V{};
      for (int n = 0; n < (a == b ? 0 : at.tangent); ++n) total += curve[n] * a[n] * b[n];
      sums[int(term[0])] -= (term[3] / 2) * total;
    }
  }

  // The way back, which does what PullbackPass::sweep_term does for every term.
  template <class Pass>
  __attribute__((noinline)) void pull(const Pass& pass, V* totals, bool to_input) const {
    const int w = shape.width, top = shape.depth - 1;
    if (!count) return;
    for (int a = 0; a < count; ++a) record(a)[at.weight] = pass.state[pass.at.diagonal + axes[a]];
    for (int l = top; l >= 0; --l) {
      l == top ? pull_layer<true>(pass, l * w) : pull_layer<false>(pass, l * w);
      pass.for_mixed_terms([&](int i, int j, V weight) PNC_LAMBDA {
        const V* const curve = pass.state + pass.at.curve + l * w;
        V *const a = record(places[i]), *const b = record(places[j]);
        for (int r = 0, n = l * w; r < w; ++r, ++n) {
          const V factor = weight * pass.alpha * curve[r];
          pass.state[pass.at.squares + n] += weight * a[n] * b[n];
          a[at.step + r] += factor * b[n];
          b[at.step + r] += factor * a[n];
        }
      });
      if (!l) break;
      Slope<L>::add_block({records, record(count), at.size},
                          {shape.offset(l), w, w, at.step, at.tangent + (l - 1) * w}, totals, w);
      Products<L>::multiply(pass.transposed(pass.theta, l), count, records + at.step, at.size,
                            records + at.adjoint, at.size, l < top);
    }
    for (int a = 0; a < count; ++a) pass.pull_to_input(axes[a], record(a) + at.step, to_input);
  }

 private:
  PNC_INLINE V* record(int a) const { return records + Index(a) * at.size; }
  PNC_INLINE const V* of_axis(T k) const { return record(places[int(k)]); }

  // Adds to each axis's `square` in the layer whose first neuron is n, and passes its tangent on.
  template <bool PassesOn, bool Skips, class Pass>
  PNC_INLINE void push_layer(const Pass& pass, int n) const {
    const Record own = at;
    const Index w = shape.width;
    const V *const slope = pass.state + pass.at.slope + n, *const curve =
                                                               pass.state + pass.at.curve + n;
    for (V *axis = records, *const last = record(count); axis < last; axis += own.size) {
      V *const pre = axis + n, *const tangent = pre + own.tangent, total[4] = {axis[own.square]};
      in_parts<4>(int(w), [&](Index i, auto part) PNC_LAMBDA {
        constexpr int size = part;
        PNC_UNROLL
        for (int r = 0; r < size; ++r) {
          const V value = pre[i + r];
          total[r] += curve[i + r] * value * value;
          if (PassesOn)
            tangent[i + r] =
                Skips ? slope[i + r] * value + (tangent - w)[i + r] : slope[i + r] * value;
        }
      });
      axis[own.square] = (total[0] + total[1]) + (total[2] + total[3]);
    }
  }

  // The unmixed terms, in the layer whose first neuron is n.
  template <bool Top, class Pass>
  PNC_INLINE void pull_layer(const Pass& pass, int n) const {
    const V twice = T(2) * pass.alpha;
    const Record own = at;
    const PullbackSlots slots = pass.at;
    V *const first = records, *const last = record(count), *const state = pass.state + n;
    in_parts<2>(shape.width, [&](int i, auto part) PNC_LAMBDA {
      constexpr int size = part;
      V slope[size], curve[size], square[size] = {}, passed[size] = {};
      PNC_UNROLL
      for (int r = 0; r < size; ++r)
        slope[r] = state[slots.slope + i + r], curve[r] = twice * state[slots.curve + i + r];
      for (V* axis = first; axis < last; axis += own.size) {
        const V weight = axis[own.weight];
        PNC_UNROLL
        for (int r = 0; r < size; ++r) {
          const V pre = (axis + n + i)[r], weighted = weight * pre;
          V step = curve[r] * weighted;
          square[r] += weighted * pre;
          if (!Top) {
            const V adjoint = (axis + own.adjoint + i)[r];
            step += slope[r] * adjoint;
            passed[r] += pre * adjoint;
          }
          (axis + own.step + i)[r] = step;
        }
      }
      PNC_UNROLL
      for (int r = 0; r < size; ++r) {
        V* const neuron = state + i + r;
        neuron[slots.squares] = square[r];
        if (!Top) neuron[slots.push] = T(-2) * neuron[slots.sigma] * slope[r] * passed[r];
      }
    });
  }
};

}  // namespace pnc::PNC_ISA
