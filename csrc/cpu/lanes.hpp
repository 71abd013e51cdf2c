// The SIMD lane type: one point per lane, through the compiler's vector extension.
//
// This header is compiled once per instruction set, with PNC_ISA naming the namespace. Nothing in
// it may be shared between two of them: the linker would keep one copy for both.
#pragma once

#include <type_traits>
#include <utility>

#include "model/shape.hpp"

namespace pnc::PNC_ISA {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

constexpr double kLog2 = 0.69314718055994530942;

constexpr double factorial(int n) { return n < 1 ? 1.0 : n * factorial(n - 1); }

constexpr double cotangent_term(int n) {
  constexpr double bernoulli[] = {1, 1. / 6, -1. / 30, 1. / 42, -1. / 30, 5. / 66, -691. / 2730};
  double term = 2 / kLog2 * bernoulli[n] / factorial(2 * n);
  for (int i = 0; i < 2 * n; ++i) term *= kLog2;
  return term;
}

template <class Scalar>
struct Lanes {
  using T = Scalar;
  static constexpr bool kSingle = sizeof(T) == 4;
  using Integer = std::conditional_t<kSingle, std::uint32_t, std::uint64_t>;
  typedef T V __attribute__((vector_size(kVectorBytes)));
  typedef Integer Bits __attribute__((vector_size(kVectorBytes)));
  using State = V*;
  using Base = Lanes;

  static constexpr int kCount = kVectorBytes / sizeof(T);
  static constexpr int kSums = kRegisters * 3 / 4;
  static constexpr bool kByColumn = true;  // so a block's weights need no address of their own
  static constexpr int kMantissa = kSingle ? 23 : 52;
  // Adding this rounds to an integer, and leaves that integer in the low bits.
  static constexpr T kRound = T(1.5) * T(Integer(1) << kMantissa);

  static PNC_INLINE V splat(T value) { return value - V{}; }

  template <class Function, class... Values>
  static PNC_INLINE V map(Function function, const Values&... values) {
    return function(values...);
  }

  template <class Function>
  static PNC_INLINE V by_point(Function function, V a, V b) {
    for (int i = 0; i < kCount; ++i) a[i] = function(a[i], b[i]);
    return a;
  }

  // In a short loop. The compiler would turn `v = V{}` into a call of memset.
  static PNC_INLINE void clear(V& v) { *static_cast<volatile V*>(&v) = V{}; }

  // The first `count` lanes from memory, or all if there are more; the rest are 0.
  static PNC_INLINE V load(const T* from, Index count = kCount) {
    if (count < kCount) return load_part(from, count);
    V v;
    __builtin_memcpy(&v, from, sizeof v);
    return v;
  }

  static PNC_INLINE void store(T* to, V v, Index count = kCount) {
    if (count >= kCount)
      __builtin_memcpy(to, &v, sizeof v);
    else
      store_part(to, v, count);
  }

  // An aligned store that bypasses the caches. Other threads see it after finish_streams().
#if defined(__AVX2__)
  static constexpr bool kStreams = true;
  static PNC_INLINE void stream(T* to, V v) {
    asm volatile("vmovntps %1, %0" : "=m"(*reinterpret_cast<V*>(to)) : "v"(v));
  }
  static PNC_INLINE void finish_streams() { asm volatile("sfence" ::: "memory"); }
#else
  static constexpr bool kStreams = false;
  static PNC_INLINE void stream(T* to, V v) { store(to, v); }
  static PNC_INLINE void finish_streams() {}
#endif

#if defined(__AVX512F__)
  // A mask's bits go with four bytes each. Memory under the other bits is not touched.
  static PNC_INLINE std::uint16_t mask(Index count) {
    return std::uint16_t((1u << greater(count, 0) * (sizeof(T) / 4)) - 1);
  }

  static PNC_INLINE V load_part(const T* from, Index count) {
    V v;
    asm volatile("vmovups (%1), %0%{%2%}%{z%}" : "=v"(v) : "r"(from), "Yk"(mask(count)) : "memory");
    return v;
  }

  static PNC_INLINE void store_part(T* to, V v, Index count) {
    asm volatile("vmovups %0, (%1)%{%2%}" : : "v"(v), "r"(to), "Yk"(mask(count)) : "memory");
  }
#else
  static __attribute__((noinline, cold)) V load_part(const T* from, Index count) {
    V v{};
    for (int i = 0; i < count; ++i) v[i] = from[i];
    return v;
  }

  static __attribute__((noinline, cold)) void store_part(T* to, V v, Index count) {
    for (int i = 0; i < count; ++i) to[i] = v[i];
  }
#endif

  // sum += a * b, in sum's own register. In the long loops for AVX-512, GCC would add moves.
  static PNC_INLINE void accumulate(V& sum, V a, V b) {
#if defined(__AVX512F__) && !defined(__clang__)
    if constexpr (kSingle)
      asm volatile("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    else
      asm volatile("vfmadd231pd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#else
    sum += a * b;
#endif
  }

  // v, in a register. On x86 that keeps GCC from loading or multiplying again for each use.
  static PNC_INLINE V held(V v) {
#if defined(__AVX2__)
    asm("" : "+v"(v));
#endif
    return v;
  }

  // To [-limit, limit]; a NaN stays one. On x86, GCC would compare and blend.
  static PNC_INLINE V clamp(V x, V limit) {
#if defined(__AVX2__)
    if constexpr (kSingle)
      asm("vminps %0, %1, %0\n\tvmaxps %0, %2, %0" : "+&v"(x) : "v"(limit), "v"(-limit));
    else
      asm("vminpd %0, %1, %0\n\tvmaxpd %0, %2, %0" : "+&v"(x) : "v"(limit), "v"(-limit));
    return x;
#else
    x = limit < x ? limit : x;
    return -limit > x ? -limit : x;
#endif
  }

  // a / b, for a normal b with a normal inverse. AVX-512's division would hold up all that follows
  // it, so there Newton's method refines an inverse of 14 bits.
  static PNC_INLINE V quotient(V a, V b) {
#if defined(__AVX512F__)
    V inverse;
    if constexpr (kSingle) {
      asm("vrcp14ps %1, %0" : "=v"(inverse) : "v"(b));
    } else {
      asm("vrcp14pd %1, %0" : "=v"(inverse) : "v"(b));
      inverse += inverse * (T(1) - b * inverse);
    }
    const V first = a * inverse;
    return first + inverse * (a - b * first);
#else
    return a / b;
#endif
  }

  static PNC_INLINE V sqrt(V v) {
#if defined(__AVX2__)
    if constexpr (kSingle) {
      asm("vsqrtps %0, %0" : "+v"(v));
      return v;
    }
#endif
    for (int i = 0; i < kCount; ++i) v[i] = kSingle ? __builtin_sqrtf(v[i]) : __builtin_sqrt(v[i]);
    return v;
  }

  // The sum over n = First, First + 2, ... Last of x^((n - First) / 2) / n!.
  template <int First, int Last>
  static PNC_INLINE V series(V x) {
    constexpr T coefficient = T(1 / factorial(First));
    if constexpr (First >= Last)
      return splat(coefficient);
    else
      return series<First + 2, Last>(x) * x + coefficient;
  }

  // r coth(r log 2 / 2) from s = r^2 <= 1/4, by its series from term First. The last term also
  // stands for the next, which makes it exact at both ends.
  template <int First = 0>
  static PNC_INLINE V cotangent(V s) {
    constexpr bool last = First == (kSingle ? 2 : 5);
    constexpr T coefficient = T(cotangent_term(First) + (last ? cotangent_term(First + 1) / 4 : 0));
    if constexpr (last)
      return splat(coefficient);
    else
      return cotangent<First + 1>(s) * s + coefficient;
  }

  // With exp(2x) = 2^(k + r) and c = r coth(r log 2 / 2), 2^r = (c + r) / (c - r). So one division
  // serves both that and tanh x = (exp(2x) - 1) / (exp(2x) + 1). Near 0, k = 0 and nothing cancels.
  // r loses digits as k grows, but tanh's slope falls much faster.
  template <int N>
  static PNC_INLINE void tanh(V (&x)[N]) {
    Reduced parts[N];
    V sum[N];
    PNC_UNROLL
    for (int i = 0; i < N; ++i) parts[i] = reduced(x[i]);
    PNC_UNROLL
    for (int i = 0; i < N; ++i) sum[i] = parts[i].sum();
    PNC_UNROLL
    for (int i = 0; i < N; ++i) x[i] = parts[i].fraction(sum[i]).value();
  }

  static constexpr T kRate = T(2 / kLog2), kBiased = kRound + (kSingle ? 126 : 1022);

  // The stages of tanh, for a loop that works on each for a different argument.
  struct Fraction {
    V above, below;
    PNC_INLINE V value() const { return quotient(above, below); }
  };

  struct Reduced {
    V r, half;                                                 // half is 2^k / 2
    PNC_INLINE V sum() const { return cotangent(r * r) + r; }  // c + r
    PNC_INLINE Fraction fraction(V sum) const {
      return {(half - T(0.5)) * sum + r, (half + T(0.5)) * sum - r};
    }
  };

  static PNC_INLINE Reduced reduced(V x) {
    const V y = clamp(x, splat(kSingle ? 10 : 20));  // beyond it, tanh rounds to 1
    const V rounded = y * kRate + kBiased;
    return {y * kRate - (rounded - kBiased), (V)((Bits)rounded << kMantissa)};
  }

  // The same from y = kRate x, if |y| <= kMostScaled. It needs no clamp, and takes additions for
  // two of the products; some processors have separate units for those.
  static constexpr T kMostScaled = kSingle ? 120 : 1000;
  static PNC_INLINE Reduced reduced_scaled(V y) {
    const V rounded = y + kBiased;
    return {y - (rounded - kBiased), (V)((Bits)rounded << kMantissa)};
  }

  // By the same quotient for 2^r. It is 0 or infinite where it would not be a normal number.
  static PNC_INLINE V exp(V x) {
    const V limit = splat(kSingle ? 87 : 708), y = clamp(x, limit);
    constexpr T rate = T(1 / kLog2), biased = kRound + (kSingle ? 127 : 1023);
    const V rounded = y * rate + biased, r = y * rate - (rounded - biased), c = cotangent(r * r);
    const V result = (V)((Bits)rounded << kMantissa) * ((c + r) / (c - r));
    return x < -limit ? V{} : x > limit ? splat(T(__builtin_inf())) : result;
  }

  // The cosine and sine of 2 pi t. The reduction is in half turns, so it is exact.
  static PNC_INLINE void turn(V t, V& cosine, V& sine) {
    // Whole turns go first; adding 2^mantissa with t's sign rounds t at any size.
    const Bits sign = (Bits)t & (Integer(1) << (8 * sizeof(T) - 1));
    const V big = (V)((Bits)splat(T(Integer(1) << kMantissa)) | sign);
    t -= (t + big) - big;
    const V rounded = t * T(2) + kRound;
    const V angle = (t * T(2) - (rounded - kRound)) * T(3.14159265358979323846);
    const V square = -angle * angle;
    const Bits flip = (Bits)rounded << (8 * sizeof(T) - 1);
    cosine = (V)((Bits)series<0, kSingle ? 12 : 22>(square) ^ flip);
    sine = (V)((Bits)(series<1, kSingle ? 13 : 21>(square) * angle) ^ flip);
  }

  // From pairs in two vectors, to their first and their second members.
  static PNC_INLINE void unzip(V a, V b, V& first, V& second) {
    first = shuffle<Unzip<1, 0>>(a, b), second = shuffle<Unzip<1, 1>>(a, b);
  }

  static PNC_INLINE bool all_positive(V v) {
    const Bits positive = (Bits)(v > V{});
    Integer all = 1;
    for (int i = 0; i < kCount; ++i) all &= positive[i];
    return all;
  }

  static PNC_INLINE V fold(V v) { return v; }  // see Abreast

  // Lane i of the result is the sum of the lanes of rows[i]. It takes transpose()'s order.
  static PNC_INLINE V sums(const V* rows) {
    V v[kCount];
    PNC_UNROLL
    for (int i = 0; i < kCount; ++i) v[i] = rows[i];
    PNC_UNROLL
    for (int stage = 1; stage <= __builtin_ctz(kCount); ++stage) {
      PNC_UNROLL
      for (int i = 0; i < kCount >> stage; ++i) {
        const V a = v[2 * i], b = v[2 * i + 1];
        v[i] = stage <= __builtin_ctz(kPart)
                   ? shuffle<UnzipParts<0>>(a, b) + shuffle<UnzipParts<1>>(a, b)
                   : shuffle<Unzip<kPart, 0>>(a, b) + shuffle<Unzip<kPart, 1>>(a, b);
      }
    }
    return v[0];
  }

  // Transposes a square of vectors: first within parts of 16 bytes, and then the parts. Each
  // shuffle is then one instruction that needs no table.
  static PNC_INLINE void transpose(V (&rows)[kCount]) {
    V next[kCount];
    PNC_UNROLL
    for (int stage = 0; stage < __builtin_ctz(kCount); ++stage) {
      PNC_UNROLL
      for (int n = 0; n < kCount / 2; ++n) {
        if (stage < __builtin_ctz(kPart)) {
          const int first = n / (kPart / 2) * kPart, i = n % (kPart / 2);
          const V a = rows[first + i], b = rows[first + i + kPart / 2];
          next[first + 2 * i] = shuffle<Zip<0>>(a, b);
          next[first + 2 * i + 1] = shuffle<Zip<1>>(a, b);
        } else {
          const int i = n / kPart * 2 * kPart + n % kPart;
          next[n] = shuffle<Unzip<kPart, 0>>(rows[i], rows[i + kPart]);
          next[n + kCount / 2] = shuffle<Unzip<kPart, 1>>(rows[i], rows[i + kPart]);
        }
      }
      PNC_UNROLL
      for (int i = 0; i < kCount; ++i) rows[i] = next[i];
    }
  }

 private:
  static constexpr int kPart = 16 / sizeof(T);

  // Within each part, takes turns between the two vectors' first or second halves of it.
  template <int Half>
  struct Zip {
    static constexpr int from(int i) {
      return i / kPart * kPart + Half * kPart / 2 + i % kPart / 2 + i % 2 * kCount;
    }
  };

  // Within each part, the even or the odd lanes, of one vector and then of the other.
  template <int Odd>
  struct UnzipParts {
    static constexpr int from(int i) {
      return i / kPart * kPart + 2 * i % kPart + Odd + i % kPart / (kPart / 2) * kCount;
    }
  };

  // The even or the odd runs of `Size` lanes, of one vector and then of the other.
  template <int Size, int Odd>
  struct Unzip {
    static constexpr int from(int i) { return (i / Size * 2 + Odd) * Size + i % Size; }
  };

  template <class Order>
  static PNC_INLINE V shuffle(V a, V b) {
    return shuffle<Order>(a, b, std::make_index_sequence<kCount>());
  }

  template <class Order, std::size_t... I>
  static PNC_INLINE V shuffle(V a, V b, std::index_sequence<I...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Order::from(I)...);
#else
    return __builtin_shuffle(a, b, Bits{Integer(Order::from(I))...});
#endif
  }
};

}  // namespace pnc::PNC_ISA
