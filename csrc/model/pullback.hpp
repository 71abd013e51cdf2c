// The gradient in theta and x of a weighted sum of the jet's entries, at one lane of points:
//   phi = a u + sum_k a_k u_k + sum over the table's terms of w u_ij + c (J v).
//
// With u = alpha N, Leibniz's rule turns that into the same kind of sum for the network N. All of
// it but the products (d pre / d x_i) (d pre / d x_j) passes linearly through the layers, so one
// tangent carries it. Each term then takes one more tangent forward and back, or two if it is
// mixed. A last sweep back through the network itself gathers what they left at each neuron.
#pragma once

#include "model/network.hpp"

namespace pnc {

// Where each quantity starts among a lane's slots.
struct PullbackSlots {
  int one, x, pulled_x;      // 1; the point; d phi / d x
  int rate, turn;            // the input's first and second derivatives: [own or partner][axis]
  int first, diagonal;       // by axis: the weights of N_k, and of u_kk
  int bumps, edges, others;  // by axis: alpha's factor, its derivative, and alpha without it
  int before;                // two more by axis, for alpha's own gradient
  int input, pulled, seed;   // by input: itself, d N / d input, and the tangent or its adjoint
  int z, sigma, slope;       // by neuron: the layer's output, sigma and sigma'
  int delta, curve;          // d N / d pre, and that times sigma'' / sigma'
  int squares, push;         // the terms' w (d pre / d x_i) (d pre / d x_j); d phi / d pre
  int pre, tangent;          // for each of a term's two axes: d pre / d x, and d z / d x
  int adjoint, step, count;  // one layer's worth each

  PNC_INLINE explicit PullbackSlots(const Shape& s) {
    const int d = s.dim, inputs = s.inputs(), neurons = s.depth * s.width;
    count = 0;
    const auto take = [&](int size) PNC_LAMBDA { return (count += size) - size; };
    one = take(1), x = take(d), pulled_x = take(d), rate = take(2 * d), turn = take(2 * d);
    first = take(d), diagonal = take(d);
    const int axes = s.enveloped() ? d : 0;
    bumps = take(axes), edges = take(axes), others = take(axes), before = take(2 * axes);
    input = take(inputs), pulled = take(inputs), seed = take(inputs);
    z = take(neurons), sigma = take(neurons), slope = take(neurons), delta = take(neurons);
    curve = take(neurons), squares = take(neurons), push = take(neurons);
    pre = take(2 * neurons), tangent = take(2 * neurons);
    adjoint = take(s.width), step = take(s.width);
  }
};

// `Weights` has value(), first(k), second(sum) and tangent(): the lane's a, a_k, w and c.
//
// `Outer` has add(offset, rows, columns, row_step, left, right), which adds the sum over the points
// of left[i] * right[j] to entry offset + i * row_step + j of the gradient in theta; and
// add_two(offset, rows, columns, left, right, left, right), for two whole matrices. Every lane
// makes the same calls, so on a GPU it may hold barriers.
template <class L, class Weights, class Outer>
struct PullbackPass : Network<L, 0> {
  using Base = Network<L, 0>;
  using Base::forward, Base::kPi, Base::scale, Base::shape, Base::state, Base::theta;
  using T = typename L::T;
  using V = typename L::V;
  using State = typename L::State;

  PullbackSlots at;
  const T *velocity, *forward_velocity;  // laid out like `theta` and `forward`; or both null
  const T* table;
  int terms;
  Weights weights;
  Outer outer;
  V alpha, output;

  // For the points in the slots from `at.x`. If `in_x`, d phi / d x is left from `at.pulled_x`.
  PNC_INLINE void run(bool in_x) {
    this->embed(state + at.x, state + at.input);
    differentiate_input();
    sweep_network();
    pull(in_x, [&](bool to_input) PNC_LAMBDA {
      const int curved = shape.activation == Activation::tanh ? terms : 0;
      PNC_ROLLED
      for (int n = 0; n < curved; ++n) {
        const T* term = table + 4 * n;
        sweep_term(int(term[1]), int(term[2]), term[3] * weights.second(int(term[0])), to_input);
      }
      return sweep_velocity();
    });
  }

  // The part that needs the weights. sweep_terms(to_input) does the activations' part of the
  // table's terms, and returns the result of sweep_velocity(). The CPU has its own, and its own
  // sweep of the network.
  template <class Terms>
  PNC_INLINE void pull(bool in_x, Terms sweep_terms) {
    const auto s = state;
    const int d = shape.dim, w = shape.width;
    const bool to_input = in_x || shape.periodic();
    const V of_value = apply_leibniz(), of_velocity = alpha * weights.tangent();
    const V moved = sweep_terms(to_input);
    sweep_tangent(of_value, of_velocity);
    sweep_back(of_value, of_velocity, to_input);
    if (!to_input) return;

    PNC_ROLLED
    for (int k = 0; k < d; ++k) {
      const V of_first = s[at.first + k], of_second = alpha * s[at.diagonal + k];
      const T third = -frequency(k) * frequency(k);
      for_inputs(k, [&](int j, int n) PNC_LAMBDA {
        const V rate = s[at.rate + n];
        s[at.pulled_x + k] +=
            s[at.seed + j] * rate +
            s[at.pulled + j] * (of_first * s[at.turn + n] + third * of_second * rate);
      });
    }
    if (shape.periodic()) {
      PNC_ROLLED
      for (int k = 0; k < d; ++k) s[at.first + k] = s[at.pulled_x + k] * (-1 / scale(k));
      outer.add(shape.shift(), 1, d, 0, s + at.one, s + at.first);
    }
    if (!in_x || !shape.enveloped()) return;
    V whole = weights.tangent() * moved + weights.value() * output;
    PNC_ROLLED
    for (int i = 0; i < shape.depth * w; ++i) whole += s[at.curve + i] * s[at.squares + i];
    pull_through_envelope(whole);
  }

  // Calls body(j, n) for each input j that depends on axis k. Its derivatives are entry n of
  // `rate` and `turn`.
  template <class Body>
  PNC_INLINE void for_inputs(int k, Body body) const {
    body(k, k);
    if (shape.paired()) body(shape.partner(k), shape.dim + k);
  }

  // Of the input along axis k, if it is a sine or a cosine.
  PNC_INLINE T frequency(int k) const {
    return (shape.periodic() ? 2 * kPi : shape.boundary == Boundary::neumann ? kPi : 0) * scale(k);
  }

  // A layer's matrix in `parameters`, which are laid out like `forward`.
  PNC_INLINE Matrix<T> matrix(const T* parameters, int layer) const {
    const int w = shape.width, columns = shape.columns(layer);
    return {parameters + shape.offset(layer), w, columns, L::kByColumn ? 1 : columns,
            L::kByColumn ? w : 1};
  }

  // The transpose of that, from `parameters` that are laid out like `theta`.
  PNC_INLINE Matrix<T> transposed(const T* parameters, int layer) const {
    const int columns = shape.columns(layer);
    return {parameters + shape.offset(layer), columns, shape.width, 1, columns};
  }

  static PNC_INLINE void multiply(const Matrix<T> m, State in, State out, bool add) {
    Products<L>::multiply(m, 1, in, 0, out, 0, add);
  }

  PNC_INLINE State layer_input(int layer) const {
    return state + (layer ? at.z + (layer - 1) * shape.width : at.input);
  }

  PNC_INLINE void differentiate_input() const {
    const auto s = state, input = s + at.input, rate = s + at.rate, turn = s + at.turn;
    const int d = shape.dim;
    s[at.one] = L::splat(1);
    this->input_rates(s + at.x, input, rate);
    PNC_ROLLED
    for (int k = 0; k < d; ++k) {
      const T second = -frequency(k) * frequency(k);
      turn[k] = second * input[k];
      if (shape.periodic()) turn[d + k] = second * input[d + k];
      if (shape.boundary == Boundary::space) turn[d + k] = L::splat(this->square_second(k));
      s[at.pulled_x + k] = s[at.diagonal + k] = V{};
    }
  }

  // N, and its derivatives in each neuron and input.
  PNC_INLINE void sweep_network() {
    const auto s = state, adjoint = s + at.adjoint;
    const int w = shape.width, top = shape.depth - 1;
    this->template layer_forward<true, true>(0, s + at.input, s + at.z, s + at.slope, s + at.sigma);
    PNC_ROLLED
    for (int l = 1; l <= top; ++l)
      this->template layer_forward<false, true>(l, layer_input(l), s + (at.z + l * w),
                                                s + (at.slope + l * w), s + (at.sigma + l * w));
    output = this->combine(theta, layer_input(top + 1));
    const T bend = shape.activation == Activation::tanh ? -2 : 0;  // tanh'' = -2 tanh tanh'
    for (int i = 0; i < w; ++i) adjoint[i] = L::splat(theta[shape.head() + i]);
    PNC_ROLLED
    for (int l = top; l >= 0; --l) {
      const auto n = s + l * w;
      for (int i = 0; i < w; ++i) {
        const V delta = n[at.delta + i] = adjoint[i] * n[at.slope + i];
        n[at.curve + i] = bend * n[at.sigma + i] * delta;
        n[at.squares + i] = n[at.push + i] = V{};
      }
      if (l) multiply(transposed(theta, l), n + at.delta, adjoint, true);
    }
    multiply(transposed(theta, 0), s + at.delta, s + at.pulled, false);
  }

  // The second derivative of alpha's factor k, from that factor; and the third, from the first.
  PNC_INLINE V bump_second(int k) const {
    const T square = scale(k) * scale(k);
    return shape.sine() ? (-kPi * kPi * square) * state[at.bumps + k] : L::splat(-8 * square);
  }
  PNC_INLINE V bump_third(int k) const {
    return (shape.sine() ? -kPi * kPi * scale(k) * scale(k) : 0) * state[at.edges + k];
  }

  // Sets alpha and the weights of N's first derivatives, and returns that of N.
  PNC_INLINE V apply_leibniz() {
    const auto s = state, first = s + at.first, diagonal = s + at.diagonal;
    const auto bumps = s + at.bumps, edges = s + at.edges, others = s + at.others;
    const int d = shape.dim;
    PNC_ROLLED
    for (const T* term = table; term < table + 4 * terms; term += 4)
      if (term[1] == term[2]) diagonal[int(term[1])] += term[3] * weights.second(int(term[0]));
    alpha = L::splat(1);
    if (!shape.enveloped()) {
      const bool shifts = velocity && shape.periodic();  // moving a shift is moving x back
      PNC_ROLLED
      for (int k = 0; k < d; ++k) {
        first[k] = weights.first(k);
        if (shifts) first[k] -= (velocity[shape.shift() + k] / scale(k)) * weights.tangent();
      }
      return weights.value();
    }
    PNC_ROLLED
    for (int k = 0; k < d; ++k) {
      others[k] = alpha;
      alpha *= bumps[k] = this->bump(k, s[at.x + k]);
      edges[k] = this->bump_first(k, s[at.x + k]);
    }
    V of_value = weights.value() * alpha, after = L::splat(1);
    PNC_ROLLED
    for (int k = d - 1; k >= 0; after *= bumps[k--]) {
      const V rest = others[k] *= after, given = weights.first(k);
      of_value += rest * (given * edges[k] + diagonal[k] * bump_second(k));
      first[k] = given * alpha + T(2) * diagonal[k] * edges[k] * rest;
    }
    for_mixed_terms([&](int i, int j, V weight) PNC_LAMBDA {
      first[i] += weight * edges[j] * others[j];
      first[j] += weight * edges[i] * others[i];
      PNC_ROLLED
      for (int k = 0; k < d; ++k) weight *= k == i || k == j ? V(edges[k]) : V(bumps[k]);
      of_value += weight;
    });
    return of_value;
  }

  template <class Body>
  PNC_INLINE void for_mixed_terms(Body body) const {
    PNC_ROLLED
    for (const T* term = table; term < table + 4 * terms; term += 4)
      if (term[1] != term[2])
        body(int(term[1]), int(term[2]), term[3] * weights.second(int(term[0])));
  }

  // The activations' part of weight * u_ab.
  PNC_INLINE void sweep_term(int a, int b, V weight, bool to_input) const {
    const int neurons = shape.depth * shape.width, sides = a == b ? 1 : 2;
    const auto s = state, other = s + (at.pre + (sides - 1) * neurons);
    PNC_ROLLED
    for (int side = 0; side < sides; ++side) push_axis(side ? b : a, s + side * neurons);
    PNC_UNROLL_FEW
    for (int i = 0; i < neurons; ++i) s[at.squares + i] += weight * s[at.pre + i] * other[i];
    PNC_ROLLED
    for (int side = 0; side < sides; ++side)
      pull_axis(side ? b : a, s + side * neurons, side ? s + at.pre : other,
                T(3 - sides) * alpha * weight, to_input);
  }

  // Writes the `pre` and `tangent` of axis k, in the slots `mine`.
  PNC_INLINE void push_axis(int k, State mine) const {
    const int w = shape.width, inputs = shape.inputs(), partner = shape.partner(k);
    const auto s = state, pre = mine + at.pre, tangent = mine + at.tangent;
    const V rate = s[at.rate + k], other = shape.paired() ? V(s[at.rate + shape.dim + k]) : V{};
    PNC_UNROLL_FEW
    for (int i = 0; i < w; ++i)
      pre[i] = theta[i * inputs + k] * rate + theta[i * inputs + partner] * other;
    PNC_ROLLED
    for (int l = 1, n = 0; l < shape.depth; ++l, n += w) {
      PNC_UNROLL_FEW
      for (int i = n; i < n + w; ++i)
        tangent[i] = s[at.slope + i] * pre[i] + (n ? V(tangent[i - w]) : V{});
      multiply(matrix(forward, l), tangent + n, pre + (n + w), false);
    }
  }

  // The way back. `other` is the `pre` of the term's other axis.
  PNC_INLINE void pull_axis(int k, State mine, State other, V weight, bool to_input) const {
    const int w = shape.width, top = shape.depth - 1;
    const auto s = state, adjoint = s + at.adjoint, step = s + at.step;
    PNC_UNROLL_FEW
    for (int i = 0; i < w; ++i) step[i] = weight * s[at.curve + top * w + i] * other[top * w + i];
    PNC_ROLLED
    for (int l = top; l > 0; --l) {
      const int below = (l - 1) * w;
      outer.add(shape.offset(l), w, w, w, step, mine + (at.tangent + below));
      multiply(transposed(theta, l), step, adjoint, l < top);
      const auto n = s + below;
      PNC_UNROLL_FEW
      for (int i = 0; i < w; ++i) {
        const V passed = n[at.slope + i] * adjoint[i];
        step[i] = passed + weight * n[at.curve + i] * other[below + i];
        n[at.push + i] -= T(2) * n[at.sigma + i] * mine[at.pre + below + i] * passed;
      }
    }
    pull_to_input(k, step, to_input);
  }

  // Its end, from the adjoint of the first layer's `pre`.
  PNC_INLINE void pull_to_input(int k, State step, bool to_input) const {
    const int w = shape.width, inputs = shape.inputs();
    const auto s = state;
    for_inputs(k, [&](int j, int n) PNC_LAMBDA {
      outer.add(j, w, 1, inputs, step, s + (at.rate + n));
      if (!to_input) return;
      V sum{};
      for (int i = 0; i < w; ++i) sum += theta[i * inputs + j] * step[i];
      s[at.pulled_x + k] += sum * s[at.turn + n];
    });
  }

  // Returns N's derivative along the velocity, and leaves that of each neuron's own weights in
  // `pre`.
  PNC_INLINE V sweep_velocity() const {
    if (!velocity) return V{};
    const int w = shape.width;
    V moved = this->combine(velocity, layer_input(shape.depth));
    PNC_ROLLED
    for (int l = 0; l < shape.depth; ++l) {
      const auto own = state + (at.pre + l * w), delta = state + (at.delta + l * w);
      const T* bias = velocity + shape.offset(l) + w * shape.columns(l);
      multiply(matrix(forward_velocity, l), layer_input(l), own, false);
      PNC_UNROLL_FEW
      for (int i = 0; i < w; ++i) moved += delta[i] * (own[i] += bias[i]);
    }
    return moved;
  }

  // The tangent that carries all that is linear.
  PNC_INLINE void sweep_tangent(V of_value, V of_velocity) const {
    const auto s = state, step = s + at.step;
    const int w = shape.width;
    const bool curved = shape.activation == Activation::tanh;
    auto in = s + at.seed;
    for (int j = 0; j < shape.inputs(); ++j) in[j] = V{};
    PNC_ROLLED
    for (int k = 0; k < shape.dim; ++k)
      for_inputs(k, [&](int j, int n) PNC_LAMBDA {
        in[j] += s[at.first + k] * s[at.rate + n] + alpha * s[at.diagonal + k] * s[at.turn + n];
      });
    const V gain = curved ? alpha : V{};
    PNC_ROLLED
    for (int l = 0; l < shape.depth; ++l) {
      const auto n = s + l * w, out = n + at.tangent;
      multiply(matrix(forward, l), in, step, false);
      for (int i = 0; i < w; ++i) {
        const V sigma = n[at.sigma + i], squares = gain * n[at.squares + i];
        const V pre = velocity ? step[i] + of_velocity * n[at.pre + i] : V(step[i]);
        out[i] = n[at.slope + i] * (pre - T(2) * sigma * squares) + (l ? V(in[i]) : V{});
        // tanh''' = (6 tanh^2 - 2) tanh'
        n[at.push + i] +=
            n[at.curve + i] * pre + n[at.delta + i] * (T(6) * sigma * sigma - T(2)) * squares;
      }
      in = out;
    }
    const auto z = layer_input(shape.depth);
    for (int i = 0; i < w; ++i) step[i] = of_value * z[i] + in[i];
    outer.add(shape.head(), 1, w, 0, s + at.one, step);
  }

  // If `to_input`, leaves d phi / d input from `at.seed`.
  PNC_INLINE void sweep_back(V of_value, V of_velocity, bool to_input) const {
    const auto s = state, adjoint = s + at.adjoint, step = s + at.step;
    const int w = shape.width;
    for (int i = 0, p = shape.head(); i < w; ++i, ++p)
      adjoint[i] = of_value * theta[p] + of_velocity * (velocity ? velocity[p] : T(0));
    PNC_ROLLED
    for (int l = shape.depth - 1; l >= 0; --l) {
      const auto n = s + l * w, to = l ? adjoint : s + at.seed;
      const int columns = shape.columns(l);
      for (int i = 0; i < w; ++i) step[i] = n[at.push + i] + n[at.slope + i] * adjoint[i];
      outer.add_two(shape.offset(l), w, columns, step, layer_input(l), n + at.delta,
                    l ? n + (at.tangent - w) : s + at.seed);
      outer.add(shape.offset(l) + w * columns, 1, w, 0, s + at.one, step);
      if (!l && !to_input) return;
      multiply(transposed(theta, l), step, to, l > 0);
      if (!velocity) continue;
      for (int i = 0; i < w; ++i) step[i] = of_velocity * n[at.delta + i];
      multiply(transposed(velocity, l), step, to, true);
    }
  }

  // A factor g + epsilon h of a product, and its derivative along its own axis.
  struct Factor {
    V g, h, g_first, h_first;
  };

  // Adds the gradient of the epsilon part of (p + epsilon q) times the product of factor(k). It
  // takes products from both ends, since a division would fail on the boundary.
  template <class Factors>
  PNC_INLINE void add_product_gradient(V p, V q, Factors factor) const {
    const auto before = state + at.before;
    PNC_ROLLED
    for (int k = 0; k < shape.dim; ++k) {
      const Factor f = factor(k);
      before[2 * k] = p, before[2 * k + 1] = q;
      q = q * f.g + p * f.h, p *= f.g;
    }
    p = L::splat(1), q = V{};
    PNC_ROLLED
    for (int k = shape.dim - 1; k >= 0; --k) {
      const Factor f = factor(k);
      state[at.pulled_x + k] +=
          f.h_first * before[2 * k] * p + f.g_first * (before[2 * k] * q + before[2 * k + 1] * p);
      q = q * f.g + p * f.h, p *= f.g;
    }
  }

  // The part of d phi / d x that comes from alpha. `whole` is phi with alpha = 1, but for the
  // first derivatives.
  PNC_INLINE void pull_through_envelope(V whole) const {
    const auto s = state, of_edge = s + at.first, bumps = s + at.bumps, edges = s + at.edges;
    const auto slope = [&](int k) PNC_LAMBDA -> V { return s[at.pulled + k] * s[at.rate + k]; };
    PNC_ROLLED
    for (int k = 0; k < shape.dim; ++k) {
      whole += weights.first(k) * slope(k);
      of_edge[k] = weights.first(k) * output + T(2) * s[at.diagonal + k] * slope(k);
    }
    for_mixed_terms([&](int i, int j, V weight) PNC_LAMBDA {
      of_edge[i] += weight * slope(j);
      of_edge[j] += weight * slope(i);
      add_product_gradient(V{}, weight * output, [&](int k) PNC_LAMBDA -> Factor {
        if (k == i || k == j) return {edges[k], V{}, bump_second(k), V{}};
        return {bumps[k], V{}, edges[k], V{}};
      });
    });
    add_product_gradient(L::splat(1), whole, [&](int k) PNC_LAMBDA -> Factor {
      const V of_second = output * s[at.diagonal + k], second = bump_second(k);
      return {bumps[k], of_edge[k] * edges[k] + of_second * second, edges[k],
              of_edge[k] * second + of_second * bump_third(k)};
    });
  }
};

}  // namespace pnc
