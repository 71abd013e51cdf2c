// The sizes of a model, and where each of its parts lies in the flat parameter vector.
#pragma once

#include <cstdint>

// PNC_ROLLED marks loops that nvcc would otherwise unroll, for much build time and little gain.
#if defined(__CUDACC__)
#define PNC_INLINE __host__ __device__ __forceinline__
#define PNC_OUTLINE PNC_INLINE
#define PNC_UNROLL _Pragma("unroll")
#define PNC_ROLLED _Pragma("unroll 1")
#define PNC_UNROLL_FEW PNC_ROLLED
#define PNC_LAMBDA
#else
#define PNC_INLINE inline __attribute__((always_inline))
#define PNC_OUTLINE __attribute__((noinline))
#define PNC_UNROLL _Pragma("GCC unroll 32")  // at least the number of registers
#define PNC_ROLLED _Pragma("GCC unroll 1")
#define PNC_UNROLL_FEW _Pragma("GCC unroll 4")
#define PNC_LAMBDA __attribute__((always_inline))
#endif

namespace pnc {

using Index = std::int64_t;

// `space` is `none` with the mean square of the inputs as one more. `sine` is `dirichlet` with the
// factors sin(pi y) in alpha. `mixture` is no ResNet, but `width` Gaussians, and `terms` is the
// model of terms.hpp, with `width` neurons at each site.
enum class Boundary : int { dirichlet, periodic, none, neumann, space, sine, mixture, terms };
enum class Activation : int { tanh, relu };

// The further sizes of a model of terms.
struct Sites {
  int count, rows, reach, squares, waves, channels, products, dense;
};

// Counts within one model fit an int: the largest has 4 million parameters. Anything that is
// multiplied by a batch size or a number of points is an Index.
struct Shape {
  int dim, width, depth;
  Boundary boundary;
  Activation activation;
  Sites sites{};

  PNC_INLINE bool periodic() const { return boundary == Boundary::periodic; }
  PNC_INLINE bool mixture() const { return boundary == Boundary::mixture; }
  PNC_INLINE bool of_terms() const { return boundary == Boundary::terms; }
  PNC_INLINE bool resnet() const { return boundary < Boundary::mixture; }
  PNC_INLINE bool sine() const { return boundary == Boundary::sine; }
  PNC_INLINE bool enveloped() const { return boundary == Boundary::dirichlet || sine(); }
  PNC_INLINE bool linear_input() const { return enveloped() || boundary == Boundary::none; }
  // Input k depends on axis k alone. If `paired`, the input partner(k) depends on that axis too.
  PNC_INLINE bool paired() const { return periodic() || boundary == Boundary::space; }
  PNC_INLINE int partner(int k) const { return periodic() ? dim + k : paired() ? dim : k; }
  PNC_INLINE int inputs() const { return partner(dim - 1) + 1; }
  PNC_INLINE int columns(int layer) const { return layer == 0 ? inputs() : width; }
  // A layer's matrix starts here, and its bias follows it.
  PNC_INLINE int offset(int layer) const {
    return layer == 0 ? 0 : width * (inputs() + 1) + (layer - 1) * width * (width + 1);
  }
  PNC_INLINE int head() const { return offset(depth); }
  PNC_INLINE int shift() const { return head() + width; }
  PNC_INLINE int component_size() const { return (dim + 1) * (dim + 2) / 2; }
  PNC_INLINE int axes() const { return dim + sites.rows; }
  PNC_INLINE int site_size() const { return width * (sites.reach + 1 + sites.channels); }
  PNC_INLINE int parameters() const {
    if (of_terms())
      return sites.count * site_size() + 2 * sites.channels +
             sites.dense * dim * (sites.channels + dim);
    return mixture() ? width * component_size() : shift() + (periodic() ? dim : 0);
  }
};

PNC_INLINE Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
PNC_INLINE Index lesser(Index a, Index b) { return a < b ? a : b; }
PNC_INLINE Index greater(Index a, Index b) { return a < b ? b : a; }
template <class V>
PNC_INLINE V smaller(V a, V b) {  // of two lanes, point by point
  return a < b ? a : b;
}

}  // namespace pnc
