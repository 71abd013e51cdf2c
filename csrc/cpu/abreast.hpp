// Several lanes as one, with as much of the interface of Lanes as a formula and the model's inputs
// need. They share the cost of each step's bookkeeping, and their chains of results overlap.
#pragma once

#include "cpu/lanes.hpp"

namespace pnc::PNC_ISA {

template <class L, int N>
struct Abreast {
  using T = typename L::T;
  static constexpr int kCount = N * L::kCount;

  struct V {
    typename L::V lanes[N];

    // The compiler's own copies go through narrower registers, which holds up the next loads.
    V() = default;
    PNC_INLINE V(const V& b) { *this = b; }
    PNC_INLINE void operator=(const V& b) {
      PNC_UNROLL
      for (int g = 0; g < N; ++g) lanes[g] = b.lanes[g];
    }

    PNC_INLINE V operator+(const V& b) const {
      return each([&](int g) PNC_LAMBDA { return lanes[g] + b.lanes[g]; });
    }
    PNC_INLINE V operator-(const V& b) const {
      return each([&](int g) PNC_LAMBDA { return lanes[g] - b.lanes[g]; });
    }
    PNC_INLINE V operator*(const V& b) const {
      return each([&](int g) PNC_LAMBDA { return lanes[g] * b.lanes[g]; });
    }
    PNC_INLINE V operator/(const V& b) const {
      return each([&](int g) PNC_LAMBDA { return lanes[g] / b.lanes[g]; });
    }
    PNC_INLINE V operator-() const {
      return each([&](int g) PNC_LAMBDA { return -lanes[g]; });
    }
    friend PNC_INLINE V operator*(T a, const V& b) { return splat(a) * b; }
    PNC_INLINE V operator*(T b) const { return *this * splat(b); }
    PNC_INLINE V operator/(T b) const { return *this / splat(b); }
    PNC_INLINE V operator-(T b) const { return *this - splat(b); }
    friend PNC_INLINE V operator-(T a, const V& b) { return splat(a) - b; }
    friend PNC_INLINE V smaller(const V& a, const V& b) {
      return each([&](int g) PNC_LAMBDA { return pnc::smaller(a.lanes[g], b.lanes[g]); });
    }
    PNC_INLINE void operator*=(const V& b) { *this = *this * b; }
    PNC_INLINE void operator+=(const V& b) { *this = *this + b; }
    PNC_INLINE void operator-=(const V& b) { *this = *this - b; }
    PNC_INLINE T& operator[](Index i) { return reinterpret_cast<T*>(lanes)[i]; }
  };

  using State = V*;
  using Base = L;

  // Lane g of the result is lane(g).
  template <class Lane>
  static PNC_INLINE V each(Lane lane) {
    V v;
    PNC_UNROLL
    for (int g = 0; g < N; ++g) v.lanes[g] = lane(g);
    return v;
  }

  template <class Function, class... Values>
  static PNC_INLINE V map(Function function, const Values&... values) {
    return each([&](int g) PNC_LAMBDA { return function(values.lanes[g]...); });
  }

  static PNC_INLINE V splat(T value) {
    return each([=](int) PNC_LAMBDA { return L::splat(value); });
  }

  static PNC_INLINE void clear(V& v) {
    PNC_UNROLL
    for (int g = 0; g < N; ++g) L::clear(v.lanes[g]);
  }

  static PNC_INLINE V load(const T* from, Index count = kCount) {
    if (count >= kCount)
      return each([=](int g) PNC_LAMBDA { return L::load(from + g * L::kCount); });
    return each([=](int g) PNC_LAMBDA {
      const Index first = lesser(g * L::kCount, count);
      return L::load(from + first, count - first);
    });
  }

  static PNC_INLINE void store(T* to, const V& v, Index count = kCount) {
    PNC_UNROLL
    for (int g = 0; g < N; ++g)
      if (count > g * L::kCount) L::store(to + g * L::kCount, v.lanes[g], count - g * L::kCount);
  }

  static PNC_INLINE void tanh(V (&x)[1]) { L::tanh(x[0].lanes); }

  static __attribute__((noinline)) void turn(const V& t, V& cosine, V& sine) {
    PNC_UNROLL
    for (int g = 0; g < N; ++g) L::turn(t.lanes[g], cosine.lanes[g], sine.lanes[g]);
  }

  // The sum of the N, point by point.
  static PNC_INLINE typename L::V fold(const V& v) {
    auto sum = v.lanes[0];
    PNC_UNROLL
    for (int g = 1; g < N; ++g) sum += v.lanes[g];
    return sum;
  }
};

}  // namespace pnc::PNC_ISA
