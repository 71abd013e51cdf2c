// The value and the space derivatives of the model at one lane of points.
//
// A forward and a backward sweep give the value and the gradient. The network is linear but for
// its activations, so its second derivative along axes a and b is
//   the sum over neurons of (d output / d sigma) * sigma'' * (d pre / d x_a) * (d pre / d x_b),
// which takes one more forward sweep per axis, and no storage that grows with their number.
#pragma once

#include "model/network.hpp"

namespace pnc {

// Where each quantity starts among a lane's slots.
struct JetSlots {
  int x, input, pulled, rate, others, slope, curve, work, count;
  int z, delta, layer_step;  // each layer's; with a step of 0, the next overwrites them

  PNC_INLINE explicit JetSlots(const Shape& s, int first = 0) {
    x = first;
    input = x + s.dim;                  // the network's input
    pulled = input + s.inputs();        // d output / d input
    rate = pulled + s.inputs();         // d input / d x
    others = rate + s.inputs();         // alpha without axis k's factor
    slope = others + s.dim;             // sigma', per layer
    curve = slope + s.depth * s.width;  // sigma, then (d output / d sigma) * sigma'', per layer
    work = curve + s.depth * s.width;   // four vectors of the width
    count = work + 4 * s.width;
    z = work;
    delta = work + s.width;
    layer_step = 0;
  }
};

template <class L, int W>
struct JetPass : Network<L, W> {
  using Base = Network<L, W>;
  using Base::box, Base::kPi, Base::scale, Base::shape, Base::state, Base::theta, Base::width;
  using T = typename L::T;
  using V = typename L::V;

  JetSlots at;
  V alpha, output;

  PNC_INLINE JetPass(const Shape& s, const T* bounds, const T* parameters, typename L::State slots)
      : Base{s, bounds, parameters, slots}, at(s), alpha(), output() {}

  PNC_INLINE bool dirichlet() const { return shape.boundary == Boundary::dirichlet; }

  // Returns u at the points in the slots from `at.x`.
  PNC_INLINE V value() {
    const int w = width();
    alpha = L::splat(1);
    PNC_ROLLED
    for (int k = 0; k < shape.dim; ++k) {
      const V x = state[at.x + k];
      this->embed(k, x, at.input);
      if (dirichlet()) {
        state[at.others + k] = alpha;
        alpha *= this->bump(k, x);
      }
    }
    auto in = state + at.input;
    PNC_ROLLED
    for (int l = 0; l < shape.depth; ++l) {
      const auto out = state + (at.z + l * at.layer_step);
      this->template layer_forward<true>(l, in, out, state + (at.slope + l * w),
                                         state + (at.curve + l * w));
      in = out;
    }
    V sum = L::splat(0);
    PNC_UNROLL_FEW
    for (int i = 0; i < w; ++i) sum += theta[shape.head() + i] * in[i];
    output = sum;
    return alpha * output;
  }

  // Follows value(), and comes before any derivative.
  PNC_INLINE void backward() {
    const auto s = state, adjoint = s + at.work;
    const int w = width(), d = shape.dim;
    PNC_UNROLL_FEW
    for (int i = 0; i < w; ++i) adjoint[i] = L::splat(theta[shape.head() + i]);
    PNC_ROLLED
    for (int l = shape.depth - 1; l >= 0; --l) {
      const auto slope = s + (at.slope + l * w), curve = s + (at.curve + l * w);
      const auto delta = s + (at.delta + l * at.layer_step);
      PNC_UNROLL_FEW
      for (int i = 0; i < w; ++i) {
        const V product = adjoint[i] * slope[i];
        delta[i] = product;
        curve[i] *= T(-2) * product;  // tanh'' = -2 tanh tanh'
      }
      if (l) this->pull_back(l, delta, adjoint);
    }
    this->pull_back_to_input(s + at.delta, s + at.pulled);

    V after = L::splat(1);  // products from both ends: a division would fail on the boundary
    PNC_ROLLED
    for (int k = d - 1; k >= 0; --k) {
      if (shape.periodic()) {
        s[at.rate + k] = (-2 * kPi * scale(k)) * s[at.input + d + k];
        s[at.rate + d + k] = (2 * kPi * scale(k)) * s[at.input + k];
      } else if (shape.boundary == Boundary::neumann) {
        V cosine, sine;
        L::turn((s[at.x + k] - box[k]) * (scale(k) * T(0.5)), cosine, sine);
        s[at.rate + k] = (-kPi * scale(k)) * sine;
      } else {
        s[at.rate + k] = L::splat(2 * scale(k));
      }
      if (dirichlet()) {
        s[at.others + k] *= after;
        after *= this->bump(k, s[at.x + k]);
      }
    }
  }

  // The derivative of u along axis k.
  PNC_INLINE V first(int k) const {
    if (!dirichlet()) return output_first(k);
    return alpha * output_first(k) + alpha_first(k) * output;
  }

  // Calls emit(sum, value) for each weighted sum of second derivatives in `table`.
  template <class Emit>
  PNC_INLINE void seconds(const T* table, int terms, Emit emit) const {
    const bool curved = shape.activation == Activation::tanh;
    V total = L::splat(0);
    PNC_ROLLED
    for (int n = 0; n < terms;) {
      const T* term = table + 4 * n;
      const int sum = int(term[0]), i = int(term[1]), j = int(term[2]);
      if (i != j) {
        total += term[3] * mixed(i, j, curved ? sweep<true>(i, j).a : V{});
        n += 1;
      } else {
        // Two unmixed terms of one sum share a sweep.
        const bool paired = n + 1 < terms && term[4] == term[0] && term[5] == term[6];
        const int k = paired ? int(term[5]) : i;
        const Pair<V> inner = curved ? sweep<false>(i, k) : Pair<V>{};
        total += term[3] * unmixed(i, inner.a);
        if (paired) total += term[7] * unmixed(k, inner.b);
        n += paired ? 2 : 1;
      }
      if (n == terms || int(table[4 * n]) != sum) {
        emit(sum, total);
        total = L::splat(0);
      }
    }
  }

 private:
  // The derivative along axis k of a linear form in the network's input.
  template <class Form>
  PNC_INLINE V along(int k, Form form) const {
    V sum = form(k) * state[at.rate + k];
    if (shape.periodic()) sum += form(shape.dim + k) * state[at.rate + shape.dim + k];
    return sum;
  }

  PNC_INLINE V output_first(int k) const {
    return along(k, [&](int j) PNC_LAMBDA -> V { return state[at.pulled + j]; });
  }
  PNC_INLINE V bump_first(int k) const { return (-4 * scale(k)) * state[at.input + k]; }
  PNC_INLINE V alpha_first(int k) const { return bump_first(k) * state[at.others + k]; }

  // u_kk, from the part `inner` that the activations give.
  PNC_INLINE V unmixed(int k, V inner) const {
    const T squared = scale(k) * scale(k);
    if (dirichlet())
      return alpha * inner + T(2) * alpha_first(k) * output_first(k) -
             (8 * squared) * state[at.others + k] * output;
    if (shape.boundary == Boundary::none) return inner;
    V bent = state[at.pulled + k] * state[at.input + k];
    if (shape.periodic())
      bent = T(4) * (bent + state[at.pulled + shape.dim + k] * state[at.input + shape.dim + k]);
    return inner - (kPi * kPi * squared) * bent;
  }

  // u_ij for i != j, likewise.
  PNC_INLINE V mixed(int i, int j, V inner) const {
    if (!dirichlet()) return inner;
    V both = bump_first(i) * bump_first(j);
    PNC_ROLLED
    for (int k = 0; k < shape.dim; ++k)
      if (k != i && k != j) both *= this->bump(k, state[at.x + k]);
    return alpha * inner + alpha_first(i) * output_first(j) + alpha_first(j) * output_first(i) +
           both * output;
  }

  // Carries the tangents of axes a and b through the layers. Returns the activations' part of
  // (output_aa, output_bb), or with `Mixed` of (output_ab, 0).
  template <bool Mixed>
  PNC_INLINE Pair<V> sweep(int a, int b) const {
    const auto s = state;
    const int w = width(), inputs = shape.inputs();
    Pair<V> total{};
    const auto gather = [&](V weight, const Pair<V>& pre) PNC_LAMBDA {
      total.a += (weight * pre.a) * (Mixed ? pre.b : pre.a);
      if (!Mixed) total.b += (weight * pre.b) * pre.b;
    };
    auto from = s + at.work, to = s + (at.work + 2 * w);
    auto slope = s + at.slope, curve = s + at.curve;
    const auto start = [&](int i, const Pair<V>& pre) PNC_LAMBDA {
      gather(curve[i], pre);
      const V rate = slope[i];
      from[2 * i] = rate * pre.a;
      from[2 * i + 1] = rate * pre.b;
    };
    const T* row = theta;
    if (shape.periodic()) {
      const auto form = [&](int j) PNC_LAMBDA { return row[j]; };
      PNC_ROLLED
      for (int i = 0; i < w; ++i, row += inputs) start(i, {along(a, form), along(b, form)});
    } else {
      const Pair<V> rate{s[at.rate + a], s[at.rate + b]};
      PNC_UNROLL_FEW
      for (int i = 0; i < w; ++i, row += inputs) start(i, {row[a] * rate.a, row[b] * rate.b});
    }
    PNC_ROLLED
    for (int l = 1; l < shape.depth; ++l) {
      slope = slope + w;
      curve = curve + w;
      const bool last = l + 1 == shape.depth;
      dense<W, W, L::kSums / 2>(
          theta + shape.offset(l), w, w, w, 1,
          [=](int j) PNC_LAMBDA { return Pair<V>{from[2 * j], from[2 * j + 1]}; },
          [&](int i, const Pair<V>& pre) PNC_LAMBDA {
            gather(curve[i], pre);
            if (last) return;
            const V rate = slope[i];
            to[2 * i] = from[2 * i] + rate * pre.a;
            to[2 * i + 1] = from[2 * i + 1] + rate * pre.b;
          });
      const auto spare = from;
      from = to;
      to = spare;
    }
    return total;
  }
};

}  // namespace pnc
