// Several tangents through one hidden layer together, with a block of its rows in registers.
#pragma once

#include "cpu/lanes.hpp"

namespace pnc::PNC_ISA {

// Tangents are stored [neuron][axis]. The width is at least 2, and at least zeros + Axes.
template <class L, int Axes>
struct TangentLayer {
  using T = typename L::T;
  using V = typename L::V;
  const V* from;
  Index width;
  Index zeros;  // if not negative, tangent a starts with zeros + a zeros
  Index curve;  // how far a neuron's curve lies after its slope

  // Adds curve * |W from|^2 over the neurons to `total`, and writes from + slope * W from to `to`
  // unless that is null. `matrix` is W by columns.
  PNC_INLINE void run(const T* matrix, const V* slope, V* to, V& total) const {
    Place place{matrix, slope, from, to};
    constexpr int most = 4 * Axes <= L::kSums ? 4 : 3;
    while (place.slope + most <= slope + width) rows<most>(place, total);
    if (place.slope + 2 <= slope + width) rows<2>(place, total);
    if (place.slope < slope + width) rows<1>(place, total);
  }

 private:
  // Where the next rows are.
  struct Place {
    const T* weights;
    const V *slope, *from;
    V* to;
  };

  template <int Rows>
  PNC_INLINE void rows(Place& place, V& total) const {
    V pre[Rows][Axes] = {};
    const T* entry = place.weights;
    const V* in = from;
    const auto add_column = [&](int axes, bool first = false) PNC_LAMBDA {
      PNC_UNROLL
      for (int r = 0; r < Rows; ++r) {
        PNC_UNROLL
        for (int a = 0; a < Axes; ++a) {
          if (first) pre[r][a] = entry[r] * in[a];
          if (!first && a < axes) L::accumulate(pre[r][a], L::splat(entry[r]), in[a]);
        }
      }
      entry += width;
      in += Axes;
    };
    if (zeros < 0) {
      add_column(Axes, true);
    } else {
      entry += zeros * width;
      in += zeros * Axes;
      PNC_UNROLL
      for (int axes = 1; axes < Axes; ++axes) add_column(axes);
    }
    do add_column(Axes);
    while (in < from + Axes * width);

    V squares[Rows];
    const auto finish = [&](bool passes_on) PNC_LAMBDA {
      PNC_UNROLL
      for (int a = 0; a < Axes; ++a) {
        PNC_UNROLL
        for (int r = 0; r < Rows; ++r) {
          const int n = r * Axes + a;
          if (a == 0) squares[r] = pre[r][a] * pre[r][a];
          if (a > 0) L::accumulate(squares[r], pre[r][a], pre[r][a]);
          if (passes_on) place.to[n] = place.from[n] + place.slope[r] * pre[r][a];
        }
      }
    };
    if (place.to) {
      finish(true);
      place.from += Rows * Axes;
      place.to += Rows * Axes;
    } else {
      finish(false);
    }
    PNC_UNROLL
    for (int r = 0; r < Rows; ++r) total += place.slope[curve + r] * squares[r];
    place.weights += Rows;
    place.slope += Rows;
  }
};

}  // namespace pnc::PNC_ISA
