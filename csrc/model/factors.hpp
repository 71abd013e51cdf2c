// The gradient of u in the parameters at one lane of points, in factored form.
//
// Every entry of a row of J is the product of two slots: a weight's entry is its neuron's delta
// times its input. The heat model's 768 entries need 133 slots, so J itself is never stored.
#pragma once

#include "model/network.hpp"

namespace pnc {

// Entry `offset + i * columns + j` of J's row is slot[left + i] * slot[right + j].
struct Block {
  int offset, rows, columns, left, right;
};

// Where each quantity starts among a lane's slots. Those before `factors` make up J.
struct FactorSlots {
  int one, seed, extra, input, z, delta, shift, factors, x, adjoint, pulled, count;

  PNC_INLINE explicit FactorSlots(const Shape& s) {
    one = 0;
    seed = 1;   // the caller's factor
    extra = 2;  // the caller's own
    input = 3;
    z = input + s.inputs();
    delta = z + s.depth * s.width;
    shift = delta + s.depth * s.width;
    factors = shift + (s.periodic() ? s.dim : 0);
    x = factors;
    adjoint = x + s.dim;
    pulled = adjoint + s.width;
    count = pulled + (s.periodic() ? s.inputs() : 0);
  }

  PNC_INLINE int layer_input(const Shape& s, int layer) const {
    return layer ? z + (layer - 1) * s.width : input;
  }

  static PNC_INLINE int blocks(const Shape& s) { return 2 * s.depth + (s.periodic() ? 2 : 1); }

  // The blocks in the order of theta: each layer's matrix and bias, the head, the shift.
  PNC_INLINE Block block(const Shape& s, int n) const {
    const int layer = n / 2, w = s.width;
    if (layer == s.depth)
      return n % 2 ? Block{s.shift(), 1, s.dim, one, shift}
                   : Block{s.head(), 1, w, seed, layer_input(s, layer)};
    const int columns = s.columns(layer), deltas = delta + layer * w;
    return n % 2 ? Block{s.offset(layer) + w * columns, 1, w, one, deltas}
                 : Block{s.offset(layer), w, columns, deltas, layer_input(s, layer)};
  }

  // The two slots of entry p. Entry m, one past the parameters, is the slot `extra`.
  PNC_INLINE Pair<int> entry(const Shape& s, int p) const {
    if (p >= s.parameters()) return {one, extra};
    const int layer = p < s.offset(1) ? 0 : 1 + (p - s.offset(1)) / (s.width * (s.width + 1));
    Block b = block(s, 2 * (p >= s.head() ? s.depth : layer));
    if (p >= b.offset + b.rows * b.columns) b = block(s, 2 * (p >= s.head() ? s.depth : layer) + 1);
    return {b.left + (p - b.offset) / b.columns, b.right + (p - b.offset) % b.columns};
  }
};

template <class L, int W>
struct FactorPass : Network<L, W> {
  using Base = Network<L, W>;
  using Base::kPi, Base::shape, Base::state, Base::theta, Base::width;
  using T = typename L::T;
  using V = typename L::V;

  FactorSlots at;

  PNC_INLINE FactorPass(const Shape& s, const T* bounds, const T* parameters, const T* forward,
                        typename L::State slots)
      : Base{s, bounds, parameters, forward, slots}, at(s) {}

  // At the points in the slots from `at.x`.
  PNC_INLINE V alpha() const {
    V product = L::splat(1);
    const int count = shape.enveloped() ? shape.dim : 0;
    PNC_ROLLED
    for (int k = 0; k < count; ++k) product *= this->bump(k, state[at.x + k]);
    return product;
  }

  // Fills the slots for those points. They make up J's row if `factor` is alpha.
  PNC_INLINE void run(V factor) const {
    const auto s = state;
    const int w = width();
    this->embed(s + at.x, s + at.input);
    s[at.one] = L::splat(1);
    s[at.seed] = factor;
    const auto z = s + at.z, adjoint = s + at.adjoint;
    auto delta = s + at.delta;  // sigma', until the way back
    this->template layer_forward<true, false>(0, s + at.input, z, delta, s);
    PNC_ROLLED
    for (int l = 1; l < shape.depth; ++l) {
      delta = delta + w;
      this->template layer_forward<false, false>(l, z + (l - 1) * w, z + l * w, delta, s);
    }
    const auto arrive = [&](int i, V sum) PNC_LAMBDA {
      adjoint[i] = sum;
      delta[i] *= sum;
    };
    const T* head = theta + shape.head();
    PNC_UNROLL_FEW
    for (int i = 0; i < w; ++i) arrive(i, head[i] * factor);
    PNC_ROLLED
    for (int l = shape.depth - 1; l > 0; --l) {
      delta = delta + -w;
      this->pull_back(l, delta + w, adjoint, arrive);
    }
    if (!shape.periodic()) return;
    this->pull_back_to_input(s + at.delta, s + at.pulled);
    this->pull_back_to_shifts(s + at.input, s + at.pulled, s + at.shift);
  }

  // The product of that row with v, which is laid out like `forward`.
  PNC_INLINE V dot(const T* v) const {
    const auto s = state;
    const int w = width();
    auto z = s + at.z, delta = s + at.delta;
    V sum = L::splat(0);
    const auto add = [&](int first, const auto& pre) PNC_LAMBDA {
      constexpr int rows = sizeof pre / sizeof(V);
      V even = delta[first] * pre[0], odd = sum;  // two chains of additions
      PNC_UNROLL
      for (int r = 1; r < rows; ++r) (r % 2 ? odd : even) += delta[first + r] * pre[r];
      sum = even + odd;
    };
    this->template affine<true>(v, 0, s + at.input, add);
    PNC_ROLLED
    for (int l = 1; l < shape.depth; ++l, z = z + w) {
      delta = delta + w;
      this->template affine<false>(v, l, z, add);
    }
    sum += s[at.seed] * this->combine(v, z);
    if (shape.periodic())
      for (int k = 0; k < shape.dim; ++k) sum += v[shape.shift() + k] * s[at.shift + k];
    return sum;
  }
};

}  // namespace pnc
