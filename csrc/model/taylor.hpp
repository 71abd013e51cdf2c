// Derivatives of any order at one lane of points, by Taylor's series along straight lines.
//
// A derivative of order n is a weighted sum of the nth coefficients of u(x + t e), over some
// directions e. Each direction takes one sweep, which carries all its coefficients forward.
#pragma once

#include "model/network.hpp"

namespace pnc {

constexpr int kMostOrder = 6;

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
    const auto s = state, features = s + at.features;
    const int w = shape.width, size = 3 + shape.dim;
    values();
    for (int i = 0; i < w; ++i) features[i] = V{};
    PNC_ROLLED
    for (const T *row = table, *end = table + size * terms; row < end; row += size) {
      const int order = int(row[1]);
      if (order) sweep(row + 3, order);
      envelope(row + 3, order);
      PNC_ROLLED
      for (int n = shape.enveloped() ? 0 : order; n <= order; ++n) {
        const V factor = row[2] * s[at.alpha + order - n];
        PNC_UNROLL_FEW
        for (int i = 0; i < w; ++i) features[i] += factor * s[at.z + n * w + i];
      }
      if (row + size < end && row[size] == row[0]) continue;
      emit(int(row[0]), features);
      for (int i = 0; i < w; ++i) features[i] = V{};
    }
  }

 private:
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

  PNC_INLINE void envelope(const T* direction, int order) const {
    const auto s = state, alpha = s + at.alpha, bump = s + at.other;
    alpha[0] = L::splat(1);
    if (!shape.enveloped()) return;
    for (int n = 1; n <= order; ++n) alpha[n] = V{};
    V rest = L::splat(1);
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
      PNC_ROLLED
      for (int n = order; n >= 0; --n) {
        V sum = alpha[n] * s[at.bumps + k];
        PNC_ROLLED
        for (int j = 1; j <= n && j <= degree; ++j) sum += alpha[n - j] * bump[j];
        alpha[n] = sum;
      }
    }
    for (int n = 0; n <= order; ++n) alpha[n] *= rest;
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
      const int products = l ? order : 0;
      PNC_ROLLED
      for (int n = 1; n <= products; ++n) {
        const auto in = state + (at.z + n * w), out = state + (at.pre + (n - 1) * w);
        dense<0, 0, L::kSums>(
            Matrix<T>{forward + shape.offset(l), w, w, L::kByColumn ? 1 : w, L::kByColumn ? w : 1},
            [](int) PNC_LAMBDA { return V{}; }, [=](int j) PNC_LAMBDA -> V { return in[j]; },
            each_row([=](int i, V sum) PNC_LAMBDA { out[i] = sum; }));
      }
      if (order <= 2)
        activate<2>(l, order);
      else if (order <= 4)
        activate<4>(l, order);
      else
        activate<kMostOrder>(l, order);
    }
  }

  // From sigma' = 1 - sigma^2, and the chain rule's recurrence for the series of sigma(pre).
  template <int Most>
  PNC_INLINE void activate(int layer, int order) const {
    const int w = shape.width;
    const T bend = shape.activation == Activation::tanh ? -1 : 0;
    PNC_ROLLED
    for (int i = 0; i < w; ++i) {
      const auto s = state + i;
      V rate[Most], sigma[Most + 1], slope[Most];
      sigma[0] = s[at.sigma + layer * w], slope[0] = s[at.slope + layer * w];
      PNC_UNROLL
      for (int n = 1; n <= Most; ++n) {
        if (n > order) break;
        rate[n - 1] = T(n) * s[at.pre + (n - 1) * w];
        V sum = rate[0] * slope[n - 1];
        PNC_UNROLL
        for (int j = 1; j < n; ++j) sum += rate[j] * slope[n - 1 - j];
        sigma[n] = sum * (T(1) / T(n));
        s[at.z + n * w] = layer ? s[at.z + n * w] + sigma[n] : sigma[n];
        if (n == Most) break;
        V half = sigma[0] * sigma[n];
        PNC_UNROLL
        for (int j = 1; 2 * j < n; ++j) half += sigma[j] * sigma[n - j];
        slope[n] = bend * (n % 2 ? half + half : half + half + sigma[n / 2] * sigma[n / 2]);
      }
    }
  }
};

}  // namespace pnc
