// What the passes share: the input map and the activation, at one lane of points.
//
// The arithmetic in this folder is templated on a lane type L, which gives
//   L::T, L::V         the scalar, and the lane: a SIMD vector of points, or a scalar in a thread
//   L::State           a handle with [slot], a V&, and + slot; it hides where a lane's values are
//   L::kSums           how many V fit in registers as running sums
//   L::kByColumn       whether the forward sweep reads a copy of theta with transposed matrices
//   L::splat, L::tanh, L::turn (the cosine and sine of 2 pi t)
// and on the width W, which is 0 when it is known only at run time.
#pragma once

#include "model/dense.hpp"

namespace pnc {

template <class L, int W>
struct Network {
  using T = typename L::T;
  using V = typename L::V;
  using State = typename L::State;
  static constexpr T kPi = T(3.14159265358979323846);

  Shape shape;
  const T* box;
  const T *theta, *forward;  // the same, unless L::kByColumn
  State state;

  PNC_INLINE int width() const { return W ? W : shape.width; }
  PNC_INLINE T scale(int k) const { return box[2 * shape.dim + k]; }

  // Alpha's factor for axis k. Each end is measured from its own side, so it is 0 on both.
  PNC_INLINE V bump(int k, V x) const {
    const V low = (x - box[k]) * scale(k), high = (box[shape.dim + k] - x) * scale(k);
    if (!shape.sine()) return low * high * T(4);
    V cosine, sine;
    L::turn(smaller(low, high) * T(0.5), cosine, sine);
    return sine;
  }

  PNC_INLINE V bump_first(int k, V x) const {
    const V y = (x - box[k]) * scale(k);
    if (!shape.sine()) return (-4 * scale(k)) * (y * T(2) - T(1));
    V cosine, sine;
    L::turn(y * T(0.5), cosine, sine);
    return (kPi * scale(k)) * cosine;
  }

  // The second derivative along axis k of the mean square of the inputs.
  PNC_INLINE T square_second(int k) const { return (8 / T(shape.dim)) * scale(k) * scale(k); }

  // Writes the derivative of input k along axis k to rate[k], and its partner's to rate[dim + k].
  PNC_INLINE void input_rates(State x, State input, State rate) const {
    const int d = shape.dim;
    const T share = 4 / T(d);
    PNC_ROLLED
    for (int k = 0; k < d; ++k) {
      if (shape.periodic()) {
        rate[k] = (-2 * kPi * scale(k)) * input[d + k];
        rate[d + k] = (2 * kPi * scale(k)) * input[k];
      } else if (shape.boundary == Boundary::neumann) {
        V cosine, sine;
        L::turn((x[k] - box[k]) * (scale(k) * T(0.5)), cosine, sine);
        rate[k] = (-kPi * scale(k)) * sine;
      } else {
        rate[k] = L::splat(2 * scale(k));
        if (shape.paired()) rate[d + k] = (share * scale(k)) * input[k];
      }
    }
  }

  // Writes the network's input at the points x.
  PNC_INLINE void embed(State x, State input) const {
    const int d = shape.dim;
    if (!shape.periodic() && shape.boundary != Boundary::neumann) {
      PNC_ROLLED
      for (int k = 0; k < d; ++k) input[k] = ((x[k] - box[k]) * scale(k)) * T(2) - T(1);
      if (!shape.paired()) return;
      V square{};
      PNC_UNROLL_FEW
      for (int k = 0; k < d; ++k) square += input[k] * input[k];
      input[d] = square / T(d);
      return;
    }
    PNC_ROLLED
    for (int k = 0; k < d; ++k) {
      const V y = (x[k] - box[k]) * scale(k);
      V cosine, sine;
      L::turn(shape.periodic() ? y - theta[shape.shift() + k] : y * T(0.5), cosine, sine);
      input[k] = cosine;
      if (shape.periodic()) input[d + k] = sine;
    }
  }

  // Hands W in + b to `out`, as dense() does. `parameters` are laid out like `forward`.
  template <bool First, class Out>
  PNC_INLINE void affine(const T* parameters, int layer, State in, Out out) const {
    const int w = width(), columns = First ? shape.inputs() : w;
    const T* entries = parameters + shape.offset(layer);
    const T* bias = entries + w * columns;
    dense<W, First ? 0 : W, L::kSums>(
        Matrix<T>{entries, w, columns, L::kByColumn ? 1 : columns, L::kByColumn ? w : 1},
        [=](int i) PNC_LAMBDA { return L::splat(bias[i]); },
        [=](int j) PNC_LAMBDA -> V { return in[j]; }, out);
  }

  // One layer: reads `in`, and writes z to `out` and sigma' to `slope`. With `Keep`, sigma itself
  // goes to `kept`.
  template <bool First, bool Keep>
  PNC_INLINE void layer_forward(int layer, State in, State out, State slope, State kept) const {
    const auto store = [=](int i, V sigma, V derivative) PNC_LAMBDA {
      out[i] = First ? sigma : in[i] + sigma;
      slope[i] = derivative;
      if (Keep) kept[i] = sigma;
    };
    affine<First>(forward, layer, in,
                  [&](int first, const auto& pre) PNC_LAMBDA { activate(first, pre, store); });
  }

  // The last layer's z times the head of `parameters`.
  PNC_INLINE V combine(const T* parameters, State z) const {
    const T* head = parameters + shape.head();
    const int w = width();
    V sum = L::splat(0);
    PNC_UNROLL_FEW
    for (int i = 0; i < w; ++i) sum += head[i] * z[i];
    return sum;
  }

  // Calls out(i, adjoint[i] + (W^T delta)_i), with a hidden layer's W.
  template <class Out>
  PNC_INLINE void pull_back(int layer, State delta, State adjoint, Out out) const {
    dense<W, W, L::kSums>(
        Matrix<T>{theta + shape.offset(layer), width(), width(), 1, width()},
        [=](int i) PNC_LAMBDA -> V { return adjoint[i]; },
        [=](int j) PNC_LAMBDA -> V { return delta[j]; }, each_row(out));
  }

  // Writes the first layer's W^T delta, the derivative in the network's input, to `out`.
  PNC_INLINE void pull_back_to_input(State delta, State out) const {
    dense<0, 0, L::kSums>(
        Matrix<T>{theta, shape.inputs(), width(), 1, shape.inputs()},
        [](int) PNC_LAMBDA { return V{}; }, [=](int j) PNC_LAMBDA -> V { return delta[j]; },
        each_row([=](int i, V sum) PNC_LAMBDA { out[i] = sum; }));
  }

  // The derivative in a periodic model's shifts, from that in its input.
  PNC_INLINE void pull_back_to_shifts(State input, State pulled, State out) const {
    const int d = shape.dim;
    PNC_ROLLED
    for (int k = 0; k < d; ++k)
      out[k] = (2 * kPi) * (pulled[k] * input[d + k] - pulled[d + k] * input[k]);
  }

 private:
  // Calls store(i, sigma, sigma') for a block of rows.
  template <int Rows, class Store>
  PNC_INLINE void activate(int first, const V (&pre)[Rows], Store store) const {
    const V zero = L::splat(0), one = L::splat(1);
    if (shape.activation == Activation::relu) {
      PNC_UNROLL
      for (int r = 0; r < Rows; ++r)  // a NaN stays one
        store(first + r, pre[r] <= zero ? zero : pre[r], pre[r] > zero ? one : zero);
      return;
    }
    // Several at a time: one tanh is a long chain of dependent operations.
    constexpr int count = Rows % 4 == 0 ? 4 : Rows % 5 == 0 ? 5 : Rows;
    PNC_UNROLL
    for (int i = 0; i < Rows; i += count) {
      V t[count];
      PNC_UNROLL
      for (int r = 0; r < count; ++r) t[r] = pre[i + r];
      L::tanh(t);
      PNC_UNROLL
      for (int r = 0; r < count; ++r) store(first + i + r, t[r], one - t[r] * t[r]);
    }
  }
};

}  // namespace pnc
