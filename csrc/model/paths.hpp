// The noise in one Euler-Maruyama step along the paths of the linearised equation, for any lane.
#pragma once

#include "model/shape.hpp"

namespace pnc {

// The diffusion A is the table's sums of second derivatives, each with a factor. Its Cholesky
// factor lies within the table's band, which is empty if no derivative is mixed.
template <class L>
struct Diffusion {
  using T = typename L::T;
  using V = typename L::V;
  using Lane = typename L::Base::V;
  const T* table;
  int terms, dim, band = 0;

  PNC_INLINE Diffusion(const void* rows, int count, int axes)
      : table(static_cast<const T*>(rows)), terms(count), dim(axes) {
    for (int n = 0; n < terms; ++n)
      band = int(greater(band, int(table[4 * n + 2] - table[4 * n + 1])));
  }

  PNC_INLINE Index slots() const { return Index(dim) * (band + 2); }

  // Fills the slots with a root of 2A. What is not positive in A counts as 0.
  template <class Factors>
  PNC_INLINE void factorise(const Factors& factors, typename L::State root) const {
    const auto inverses = root + dim * (band + 1);
    for (int n = 0; n < dim * (band + 1); ++n) L::clear(root[n]);
    for (const T *term = table, *end = table + 4 * terms; term < end; term += 4) {
      const int i = int(term[2]), j = int(term[1]);
      root[place(i, j)] += (i == j ? 2 * term[3] : term[3]) * factors.second(int(term[0]));
    }
    const Lane zero = L::Base::splat(0), one = L::Base::splat(1);
    const T rounding = sizeof(T) == 4 ? T(1e-5) : T(1e-13);  // of a pivot that should be 0
    for (int i = 0; i < dim; ++i) {
      const int first = int(greater(i - band, 0));
      for (int j = first; j <= i; ++j) {
        V rest = root[place(i, j)];
        for (int k = first; k < j; ++k) rest -= root[place(i, k)] * root[place(j, k)];
        const auto pivot = [=](Lane left, Lane whole) PNC_LAMBDA {
          return L::Base::sqrt(left > rounding * (whole > zero ? whole : zero) ? left : zero);
        };
        root[place(i, j)] = j < i ? rest * inverses[j] : L::map(pivot, rest, V(root[place(i, i)]));
      }
      if (band)
        inverses[i] = L::map([=](Lane a) PNC_LAMBDA { return a > zero ? one / a : zero; },
                             V(root[place(i, i)]));
    }
  }

  // Row i of that root times the normal variates noise(j).
  template <class Noise>
  PNC_INLINE V spread(int i, typename L::State root, Noise noise) const {
    V total = L::splat(0);
    for (int j = int(greater(i - band, 0)); j <= i; ++j) total += root[place(i, j)] * noise(j);
    return total;
  }

 private:
  PNC_INLINE int place(int i, int j) const { return i * (band + 1) + band + j - i; }
};

}  // namespace pnc
