// Derivatives of any order at one lane of points, by Taylor's series along straight lines.
//
// A derivative of order n is a weighted sum of the nth coefficients of u(x + t e), over some
// directions e. Each direction takes one sweep, which carries all its coefficients forward.
#pragma once

#include "model/network.hpp"

namespace pnc {

constexpr int kMostOrder = 6;

// With s = tanh and g = 1 - s^2, tanh^(n) / n! is this for n = 1, 4, 5, and minus this for n = 2,
// 3,
// 6. `first` is g for an odd n, and s g for an even one.
template <class T, class V>
PNC_INLINE V tanh_factor(int n, V g, V first) {
  if (n <= 2) return first;
  if (n <= 4) return first * (g - T(n == 3 ? 2. / 3 : 1. / 3));
  return first * (g * (g - T(n == 5 ? 1 : 2. / 3)) + T(n == 5 ? 2. / 15 : 2. / 45));
}

// The lowest coefficient of the network along a table's row that meets one of alpha's.
template <class T>
PNC_INLINE int lowest_coefficient(const Shape& shape, const T* row) {
  int n = shape.sine() ? 0 : int(row[1]);
  const int axes = shape.enveloped() ? shape.dim : 0;
  PNC_ROLLED
  for (int k = 0; k < axes; ++k) n -= 2 * (row[3 + k] != 0);
  return n < 0 ? 0 : n;
}

// Where each quantity starts among a lane's slots.
struct TaylorSlots {
  int x, input, bumps, sigma, slope;
  int z, pre;                // [coefficient][neuron], from the 0th and from the first
  int alpha, factor, other;  // the series of alpha; and of an input or a bump, and of its partner
  int features, count;       // by neuron: the sum in hand

  PNC_INLINE TaylorSlots(const Shape& s, int order) {
    count = 0;
    const auto take = [&](int size) PNC_LAMBDA { return (count += size) - size; };
    const int w = s.width;
    x = take(s.dim), input = take(s.inputs()), bumps = take(s.enveloped() ? s.dim : 0);
    sigma = take(s.depth * w), slope = take(s.depth * w);
    z = take((order + 1) * w), pre = take(order * w);
    alpha = take(order + 1), factor = take(order + 1), other = take(order + 1), features = take(w);
  }

  // Puts them all after that many other slots.
  PNC_INLINE void move(int by) {
    x += by, input += by, bumps += by, sigma += by, slope += by, z += by, pre += by;
    alpha += by, factor += by, other += by, features += by, count += by;
  }
};

template <class L>
struct TaylorPass : Network<L, 0> {
  using Base = Network<L, 0>;
  using Base::box, Base::forward, Base::kPi, Base::scale, Base::shape, Base::state, Base::theta;
  using T = typename L::T;
  using V = typename L::V;
  using State = typename L::State;

  TaylorSlots at;

  // A row of `table` is (sum, order, weight, e), and the rows are ordered by sum. Calls emit(sum,
  // features) with that derivative of each function that the head combines.
  template <class Emit>
  PNC_INLINE void run(const T* table, int terms, Emit emit) const {
    values();
    differentiate(table, terms, emit);
  }

  PNC_INLINE void values() const {
    const auto s = state;
    const int w = shape.width;
    // The layers take turns between two places, and end in the first.
    const auto z = [&](int l)
                       PNC_LAMBDA { return s + ((shape.depth - l) % 2 ? at.z : at.features); };
    this->embed(s + at.x, s + at.input);
    const int axes = shape.enveloped() ? shape.dim : 0;
    PNC_ROLLED
    for (int k = 0; k < axes; ++k) s[at.bumps + k] = this->bump(k, s[at.x + k]);
    this->template layer_forward<true, true>(0, s + at.input, z(0), s + at.slope, s + at.sigma);
    PNC_ROLLED
    for (int l = 1; l < shape.depth; ++l)
      this->template layer_forward<false, true>(l, z(l - 1), z(l), s + (at.slope + l * w),
                                                s + (at.sigma + l * w));
  }

  // What follows values().
  template <class Emit>
  PNC_INLINE void differentiate(const T* table, int terms, Emit emit) const {
    const auto s = state, features = s + at.features;
    const int w = shape.width, size = 3 + shape.dim;
    for (int i = 0; i < w; ++i) features[i] = V{};
    PNC_ROLLED
    for (const T *row = table, *end = table + size * terms; row < end; row += size) {
      const int order = int(row[1]);
      if (order) sweep(row + 3, order);
      const int lowest = lowest_coefficient(shape, row);
      envelope(row + 3, order - lowest);
      PNC_ROLLED
      for (int n = lowest; n <= order; ++n) {
        const V factor = row[2] * s[at.alpha + order - n];
        const auto z = s + (at.z + n * w);
        PNC_UNROLL_FEW
        for (int i = 0; i < w; ++i) features[i] += factor * z[i];
      }
      if (row + size < end && row[size] == row[0]) continue;
      emit(int(row[0]), features);
      for (int i = 0; i < w; ++i) features[i] = V{};
    }
  }

  // Writes alpha's series along a direction, up to that order.
  PNC_INLINE void envelope(const T* direction, int order) const {
    const auto s = state, alpha = s + at.alpha, bump = s + at.other;
    alpha[0] = L::splat(1);
    if (!shape.enveloped()) return;
    V rest = L::splat(1);
    int known = 0;  // the degree so far; higher coefficients are not yet written
    PNC_ROLLED
    for (int k = 0; k < shape.dim; ++k) {
      const T step = direction[k] * scale(k);
      if (step == 0 || !order) {
        rest *= s[at.bumps + k];
        continue;
      }
      const int degree = shape.sine() || order < 2 ? order : 2;
      if (shape.sine()) {
        half_wave(k, step, order);
      } else {
        bump[1] = (-4 * step) * s[at.input + k];
        if (degree == 2) bump[2] = L::splat(-4 * step * step);
      }
      const int reached = known + degree < order ? known + degree : order;
      PNC_ROLLED
      for (int n = reached; n >= 0; --n) {
        V sum = n <= known ? alpha[n] * s[at.bumps + k] : V{};
        PNC_ROLLED
        for (int j = n > known ? n - known : 1; j <= n && j <= degree; ++j)
          sum += alpha[n - j] * bump[j];
        alpha[n] = sum;
      }
      known = reached;
    }
    for (int n = 0; n <= order; ++n) alpha[n] = n <= known ? alpha[n] * rest : V{};
  }

 private:
  // Writes the series of a cosine to `factor` and of the sine to `other`, from their values.
  PNC_INLINE void wave(V cosine, V sine, T frequency, int order) const {
    const auto c = state + at.factor, s = state + at.other;
    c[0] = cosine, s[0] = sine;
    PNC_ROLLED
    for (int n = 1; n <= order; ++n) {
      c[n] = (-frequency / T(n)) * s[n - 1];
      s[n] = (frequency / T(n)) * c[n - 1];
    }
  }

  // The same for the angle pi y along axis k, at the rate `step`.
  PNC_INLINE void half_wave(int k, T step, int order) const {
    V cosine, sine;
    L::turn((state[at.x + k] - box[k]) * (scale(k) * T(0.5)), cosine, sine);
    wave(cosine, sine, kPi * step, order);
  }

  // Adds input j, whose coefficients 1 to `degree` are in `series`, to the first layer's.
  PNC_INLINE void add_input(int j, State series, int degree) const {
    const int w = shape.width, step = L::kByColumn ? 1 : shape.inputs();
    const T* column = forward + (L::kByColumn ? j * w : j);
    PNC_ROLLED
    for (int n = 1; n <= degree; ++n) {
      const auto pre = state + (at.pre + (n - 1) * w);
      const V coefficient = series[n];
      PNC_UNROLL_FEW
      for (int i = 0; i < w; ++i) pre[i] += column[i * step] * coefficient;
    }
  }

  PNC_INLINE void first_layer(const T* direction, int order) const {
    const auto s = state, factor = s + at.factor, other = s + at.other;
    const int d = shape.dim;
    PNC_UNROLL_FEW
    for (int i = 0; i < order * shape.width; ++i) s[at.pre + i] = V{};
    V cross{}, square{};
    PNC_ROLLED
    for (int k = 0; k < d; ++k) {
      const T step = direction[k] * scale(k);
      if (step == 0) continue;
      int degree = order;
      if (shape.periodic()) {
        wave(s[at.input + k], s[at.input + d + k], 2 * kPi * step, order);
        add_input(d + k, other, order);
      } else if (shape.boundary == Boundary::neumann) {
        half_wave(k, step, order);
      } else {
        factor[degree = 1] = L::splat(2 * step);
        cross += (4 * step) * s[at.input + k];
        square += L::splat(4 * step * step);
      }
      add_input(k, factor, degree);
    }
    if (shape.boundary != Boundary::space) return;
    factor[1] = cross / T(d);
    if (order > 1) factor[2] = square / T(d);
    add_input(d, factor, order > 1 ? 2 : 1);
  }

  PNC_INLINE void sweep(const T* direction, int order) const {
    const int w = shape.width;
    first_layer(direction, order);
    PNC_ROLLED
    for (int l = 0; l < shape.depth; ++l) {
      if (l)
        Products<L>::multiply(
            {forward + shape.offset(l), w, w, L::kByColumn ? 1 : w, L::kByColumn ? w : 1}, order,
            state + (at.z + w), w, state + at.pre, w, false);
      if (order <= 2)
        activate<2>(l, order);
      else if (order <= 4)
        activate<4>(l, order);
      else
        activate<kMostOrder>(l, order);
    }
  }

  // The series of sigma(pre), where `order` is Most or one less. It is the sum over k of
  // sigma^(k) / k! times the kth power of pre's series, whose chains of operations are short.
  template <int Most>
  PNC_INLINE void activate(int layer, int order) const {
    const int w = shape.width;
    const T bend = shape.activation == Activation::tanh ? -1 : 0;
    const auto pre = state + at.pre, z = state + (at.z + w);
    const auto sigmas = state + (at.sigma + layer * w), slopes = state + (at.slope + layer * w);
    PNC_ROLLED
    for (int i = 0; i < w; ++i) {
      const V g = slopes[i], bent = bend * g, curve = bent * sigmas[i];
      V p[Most], power[Most], sum[Most];  // from the first coefficient
      PNC_UNROLL
      for (int n = 0; n < Most; ++n) {
        power[n] = p[n] = n + 1 < Most || order == Most ? V(pre[n * w + i]) : V{};
        sum[n] = g * p[n];
      }
      PNC_UNROLL
      for (int k = 2; k <= Most; ++k) {
        const V factor = T(k & 2 ? 1 : -1) * tanh_factor<T>(k, g, k % 2 ? bent : curve);
        PNC_UNROLL
        for (int n = Most - 1; n >= k - 1; --n) {
          V product = power[n - 1] * p[0];
          PNC_UNROLL
          for (int j = 1; j <= n - k + 1; ++j) product += power[n - 1 - j] * p[j];
          sum[n] += factor * (power[n] = product);
        }
      }
      PNC_UNROLL
      for (int n = 0; n < Most; ++n)
        if (n + 1 < Most || order == Most) z[n * w + i] = layer ? z[n * w + i] + sum[n] : sum[n];
    }
  }
};

}  // namespace pnc
