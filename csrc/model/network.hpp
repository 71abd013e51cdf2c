// What the two passes share: the input map and the activation, at one lane of points.
//
// The arithmetic in this folder is templated on a lane type L, which gives
//   L::T, L::V         the scalar, and the lane: a SIMD vector of points, or a scalar in a thread
//   L::State           a handle with [slot], a V&, and + slot; it hides where a lane's values are
//   L::kSums           how many V fit in registers as running sums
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
  const T* theta;
  State state;

  PNC_INLINE int width() const { return W ? W : shape.width; }
  PNC_INLINE T scale(int k) const { return box[2 * shape.dim + k]; }

  // The factor 4y(1 - y) of alpha. Each end is measured from its own wall, so it is 0 on both.
  PNC_INLINE V bump(int k, V x) const {
    return ((x - box[k]) * (2 * scale(k))) * ((box[shape.dim + k] - x) * (2 * scale(k)));
  }

  // Writes axis k's part of the network's input to the slots from `input`.
  PNC_INLINE void embed(int k, V x, int input) const {
    const V y = (x - box[k]) * scale(k);
    V cosine, sine;
    if (shape.periodic()) {
      L::turn(y - theta[shape.shift() + k], cosine, sine);
      state[input + k] = cosine;
      state[input + shape.dim + k] = sine;
    } else if (shape.boundary == Boundary::neumann) {
      L::turn(y * T(0.5), cosine, sine);
      state[input + k] = cosine;
    } else {
      state[input + k] = y * T(2) - T(1);
    }
  }

  // Calls out(i, (W in + b)_i), with the layer's W and b taken from `parameters`.
  template <class Out>
  PNC_INLINE void affine(const T* parameters, int layer, State in, Out out) const {
    const int columns = shape.columns(layer);
    const T* matrix = parameters + shape.offset(layer);
    const T* bias = matrix + width() * columns;
    const auto read = [=](int j) PNC_LAMBDA -> V { return in[j]; };
    const auto write = [&](int i, V sum) PNC_LAMBDA { out(i, sum + bias[i]); };
    if (W && layer > 0)
      dense<W, W, L::kSums>(matrix, W, W, W, 1, read, write);
    else
      dense<W, 0, L::kSums>(matrix, width(), columns, columns, 1, read, write);
  }

  // One layer: reads `in`, and writes z to `out` and sigma' to `slope`. With `Keep`, sigma itself
  // goes to `kept`. Beyond the first layer, `out` may be `in`.
  template <bool Keep>
  PNC_INLINE void layer_forward(int layer, State in, State out, State slope, State kept) const {
    const int w = width();
    affine(theta, layer, in, [=](int i, V sum) PNC_LAMBDA { slope[i] = sum; });
    const V zero = L::splat(0), one = L::splat(1);
    const auto store = [=](int i, V sigma, V derivative) PNC_LAMBDA {
      slope[i] = derivative;
      if (Keep) kept[i] = sigma;
      out[i] = layer ? in[i] + sigma : sigma;
    };
    if (shape.activation == Activation::tanh) {
      // Four at a time: one tanh is a long chain of dependent operations.
      int i = 0;
      PNC_ROLLED
      for (; i + 4 <= w; i += 4) {
        V t[4] = {slope[i], slope[i + 1], slope[i + 2], slope[i + 3]};
        L::tanh(t);
        PNC_UNROLL
        for (int r = 0; r < 4; ++r) store(i + r, t[r], one - t[r] * t[r]);
      }
      PNC_ROLLED
      for (; i < w; ++i) {
        V t[1] = {slope[i]};
        L::tanh(t);
        store(i, t[0], one - t[0] * t[0]);
      }
    } else {
      PNC_UNROLL_FEW
      for (int i = 0; i < w; ++i) {
        const V pre = slope[i];
        store(i, pre <= zero ? zero : pre, pre > zero ? one : zero);  // a NaN stays one
      }
    }
  }

  // Adds a hidden layer's W^T delta to the adjoint.
  PNC_INLINE void pull_back(int layer, State delta, State adjoint) const {
    dense<W, W, L::kSums>(
        theta + shape.offset(layer), width(), width(), 1, width(),
        [=](int j) PNC_LAMBDA -> V { return delta[j]; },
        [=](int i, V sum) PNC_LAMBDA { adjoint[i] += sum; });
  }

  // Writes the first layer's W^T delta, the derivative in the network's input, to `out`.
  PNC_INLINE void pull_back_to_input(State delta, State out) const {
    dense<0, 0, L::kSums>(
        theta, shape.inputs(), width(), 1, shape.inputs(),
        [=](int j) PNC_LAMBDA -> V { return delta[j]; },
        [=](int i, V sum) PNC_LAMBDA { out[i] = sum; });
  }

  // The derivative in a periodic model's shifts, from that in its input.
  PNC_INLINE void pull_back_to_shifts(State input, State pulled, State out) const {
    const int d = shape.dim;
    PNC_ROLLED
    for (int k = 0; k < d; ++k)
      out[k] = (2 * kPi) * (pulled[k] * input[d + k] - pulled[d + k] * input[k]);
  }
};

}  // namespace pnc
