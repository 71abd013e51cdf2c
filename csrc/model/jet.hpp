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
  int x, input, pulled, rate, bumps, others, slope, curve, work, count;
  int z, delta, layer_mask;  // layer l's are at (l & layer_mask) * width: two places, or one each

  PNC_INLINE explicit JetSlots(const Shape& s) {
    x = 0;
    input = x + s.dim;                             // the network's input
    pulled = input + s.inputs();                   // d output / d input
    rate = pulled + s.inputs();                    // d input / d x, unless that is constant
    bumps = rate;                                  // the factors of alpha
    others = rate + (s.paired() ? 2 : 1) * s.dim;  // alpha without axis k's factor
    slope = others + s.dim;                        // sigma', per layer
    curve = slope + s.depth * s.width;  // sigma, then sigma' sigma (d output / d sigma), per layer
    work = curve + s.depth * s.width;   // four vectors of the width
    count = work + 4 * s.width;
    z = work;
    delta = work + 2 * s.width;
    layer_mask = 1;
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

  PNC_INLINE JetPass(const Shape& s, const T* bounds, const T* parameters, const T* forward,
                     typename L::State slots)
      : Base{s, bounds, parameters, forward, slots}, at(s), alpha(), output() {}

  // The network's input and alpha, at the points in the slots from `at.x`.
  PNC_INLINE void enter() {
    alpha = L::splat(1);
    this->embed(state + at.x, state + at.input);
    if (shape.enveloped()) {
      const int d = shape.dim;
      PNC_ROLLED
      for (int k = 0; k < d; ++k) {
        const V factor = this->bump(k, state[at.x + k]);
        state[at.bumps + k] = factor;
        state[at.others + k] = alpha;
        alpha *= factor;
      }
    }
  }

  // Returns u there.
  PNC_INLINE V value() {
    const int w = width();
    enter();
    const auto z = [&](int l) PNC_LAMBDA { return state + (at.z + (l & at.layer_mask) * w); };
    const auto slope = state + at.slope, curve = state + at.curve;
    this->template layer_forward<true, true>(0, state + at.input, z(0), slope, curve);
    PNC_ROLLED
    for (int l = 1; l < shape.depth; ++l)
      this->template layer_forward<false, true>(l, z(l - 1), z(l), slope + l * w, curve + l * w);
    output = this->combine(theta, z(shape.depth - 1));
    return alpha * output;
  }

  // Follows value(), and comes before any derivative.
  PNC_INLINE void backward() {
    const auto s = state, adjoint = s + at.work;
    const int w = width();
    const auto deltas = [&](int l) PNC_LAMBDA { return s + (at.delta + (l & at.layer_mask) * w); };
    const auto arrive_at = [&](int l) PNC_LAMBDA {
      const auto slope = s + (at.slope + l * w), curve = s + (at.curve + l * w), delta = deltas(l);
      return [=](int i, V sum) PNC_LAMBDA {
        const V product = sum * slope[i];
        delta[i] = product;
        adjoint[i] = sum;
        curve[i] *= product;
      };
    };
    const T* head = theta + shape.head();
    const auto arrive = arrive_at(shape.depth - 1);
    PNC_UNROLL_FEW
    for (int i = 0; i < w; ++i) arrive(i, L::splat(head[i]));
    PNC_ROLLED
    for (int l = shape.depth - 1; l > 0; --l)
      this->pull_back(l, deltas(l), adjoint, arrive_at(l - 1));
    this->pull_back_to_input(s + at.delta, s + at.pulled);
    differentiate_input();
  }

  // What the derivatives of the input and of alpha need. It follows enter().
  PNC_INLINE void differentiate_input() const {
    const auto s = state;
    if (!shape.linear_input()) {
      this->input_rates(s + at.x, s + at.input, s + at.rate);
    } else if (shape.enveloped()) {
      V after = L::splat(1);  // products from both ends: a division would fail on the boundary
      PNC_ROLLED
      for (int k = shape.dim - 1; k >= 0; --k) {
        s[at.others + k] *= after;
        after *= s[at.bumps + k];
      }
    }
  }

  PNC_INLINE V coordinate(int k) const { return state[at.x + k]; }
  PNC_INLINE V whole() const { return alpha * output; }

  // The derivative of u along axis k.
  PNC_INLINE V first(int k) const {
    if (!shape.enveloped()) return output_first(k);
    return alpha * output_first(k) + alpha_first(k) * output;
  }

  // What u_kk has beside the activations' part is bend_factor(k) * bend(k).
  PNC_INLINE T bend_factor(int k) const {
    if (shape.boundary == Boundary::space) return this->square_second(k);
    const T factor =
        shape.boundary == Boundary::dirichlet ? 8 : (shape.periodic() ? 4 : 1) * kPi * kPi;
    return -factor * scale(k) * scale(k);
  }

  PNC_INLINE V bend(int k) const {
    if (shape.boundary == Boundary::none) return V{};
    if (shape.boundary == Boundary::space) return state[at.pulled + shape.dim];
    if (shape.sine())
      return alpha * output - (4 / (kPi * kPi * scale(k))) * alpha_first(k) * state[at.pulled + k];
    const V bent = state[at.pulled + k] * state[at.input + k];
    if (shape.enveloped()) return state[at.others + k] * (T(2) * bent + output);
    if (!shape.periodic()) return bent;
    return bent + state[at.pulled + shape.dim + k] * state[at.input + shape.dim + k];
  }

  // The activations' part, from the sum over neurons of curve * (d pre / d x_a) * (d pre / d x_b).
  // The factor is from tanh'' = -2 tanh tanh'.
  PNC_INLINE V activations(V inner) const { return T(-2) * alpha * inner; }

  // What u_ij has beside that.
  PNC_INLINE V beside(int i, int j) const {
    return i == j ? bend_factor(i) * bend(i) : mixed(i, j);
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
        total += term[3] * (activations(curved ? sweep<true>(i, j).a : V{}) + mixed(i, j));
        n += 1;
      } else {
        // Two unmixed terms of one sum share a sweep.
        const bool paired = n + 1 < terms && term[4] == term[0] && term[5] == term[6];
        const int k = paired ? int(term[5]) : i;
        const Pair<V> inner = curved ? sweep<false>(i, k) : Pair<V>{};
        total += term[3] * (activations(inner.a) + bend_factor(i) * bend(i));
        if (paired) total += term[7] * (activations(inner.b) + bend_factor(k) * bend(k));
        n += paired ? 2 : 1;
      }
      if (n == terms || int(table[4 * n]) != sum) {
        emit(sum, total);
        total = L::splat(0);
      }
    }
  }

 private:
  // The derivative along axis k of the input's entry k.
  PNC_INLINE V rate(int k) const {
    return shape.linear_input() ? L::splat(2 * scale(k)) : V(state[at.rate + k]);
  }

  // The derivative along axis k of a linear form in the network's input.
  template <class Form>
  PNC_INLINE V along(int k, Form form) const {
    V sum = form(k) * rate(k);
    if (shape.paired()) sum += form(shape.partner(k)) * state[at.rate + shape.dim + k];
    return sum;
  }

  PNC_INLINE V output_first(int k) const {
    return along(k, [&](int j) PNC_LAMBDA -> V { return state[at.pulled + j]; });
  }
  PNC_INLINE V bump_first(int k) const {
    if (shape.sine()) return Base::bump_first(k, state[at.x + k]);
    return (-4 * scale(k)) * state[at.input + k];
  }
  PNC_INLINE V alpha_first(int k) const { return bump_first(k) * state[at.others + k]; }

  // What u_ij has beside the activations' part, for i != j.
  PNC_INLINE V mixed(int i, int j) const {
    if (!shape.enveloped()) return V{};
    V both = bump_first(i) * bump_first(j);
    PNC_ROLLED
    for (int k = 0; k < shape.dim; ++k)
      if (k != i && k != j) both *= state[at.bumps + k];
    return alpha_first(i) * output_first(j) + alpha_first(j) * output_first(i) + both * output;
  }

  // Carries the tangents of axes a and b through the layers. Returns the sums over neurons for
  // (u_aa, u_bb), or with `Mixed` for (u_ab, 0).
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
      const V gain = slope[i];
      from[2 * i] = gain * pre.a;
      from[2 * i + 1] = gain * pre.b;
    };
    const T* row = theta;
    if (shape.paired()) {
      const auto form = [&](int j) PNC_LAMBDA { return row[j]; };
      PNC_ROLLED
      for (int i = 0; i < w; ++i, row += inputs) start(i, {along(a, form), along(b, form)});
    } else {
      const Pair<V> rates{rate(a), rate(b)};
      PNC_UNROLL_FEW
      for (int i = 0; i < w; ++i, row += inputs) start(i, {row[a] * rates.a, row[b] * rates.b});
    }
    PNC_ROLLED
    for (int l = 1; l < shape.depth; ++l) {
      slope = slope + w;
      curve = curve + w;
      const bool last = l + 1 == shape.depth;
      dense<W, W, L::kSums / 2>(
          Matrix<T>{theta + shape.offset(l), w, w, w, 1}, [](int) PNC_LAMBDA { return Pair<V>{}; },
          [=](int j) PNC_LAMBDA { return Pair<V>{from[2 * j], from[2 * j + 1]}; },
          each_row([&](int i, const Pair<V>& pre) PNC_LAMBDA {
            gather(curve[i], pre);
            if (last) return;
            const V gain = slope[i];
            to[2 * i] = from[2 * i] + gain * pre.a;
            to[2 * i + 1] = from[2 * i + 1] + gain * pre.b;
          }));
      const auto spare = from;
      from = to;
      to = spare;
    }
    return total;
  }
};

}  // namespace pnc
