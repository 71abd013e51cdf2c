// Several lanes as one, with as much of the interface of Lanes as a formula needs. They share the
// cost of reading each of its steps, and their chains of results overlap.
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
    PNC_INLINE void operator+=(const V& b) { *this = *this + b; }
    PNC_INLINE void operator-=(const V& b) { *this = *this - b; }
    PNC_INLINE T& operator[](Index i) { return reinterpret_cast<T*>(lanes)[i]; }
  };

  // Lane g of the result is lane(g).
  template <class Lane>
  static PNC_INLINE V each(Lane lane) {
    V v;
    PNC_UNROLL
    for (int g = 0; g < N; ++g) v.lanes[g] = lane(g);
    return v;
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

  // The sum of the N, point by point.
  static PNC_INLINE typename L::V fold(const V& v) {
    auto sum = v.lanes[0];
    PNC_UNROLL
    for (int g = 1; g < N; ++g) sum += v.lanes[g];
    return sum;
  }
};

}  // namespace pnc::PNC_ISA
