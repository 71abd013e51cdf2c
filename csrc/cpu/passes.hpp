// The model's passes over one lane of points, as the kernels use them.
#pragma once

#include "cpu/segments.hpp"
#include "model/call.hpp"
#include "model/factors.hpp"
#include "model/jet.hpp"

namespace pnc::PNC_ISA {

// Fills d slots, `Step` apart, with the points from `first`. Lanes past `end` repeat the last
// point.
template <class L, int Step = 1>
__attribute__((noinline)) void load_points(typename L::V* slots, const typename L::T* x, int dim,
                                           Index first, Index end) {
  using V = typename L::V;
  if (dim <= 2 && first + L::kCount <= end) {
    slots[0] = L::load(x + first * dim);
    if (dim == 2) L::unzip(slots[0], L::load(x + 2 * first + L::kCount), slots[0], slots[Step]);
    return;
  }
  const auto transposed = [=](int k, auto point) PNC_LAMBDA {
    V rows[L::kCount];
    PNC_UNROLL
    for (int i = 0; i < L::kCount; ++i) rows[i] = L::load(x + (point(i) * dim + k));
    L::transpose(rows);
    PNC_UNROLL
    for (int i = 0; i < L::kCount; ++i)
      if (unsigned(k + i) < unsigned(dim)) slots[(k + i) * Step] = rows[i];
  };
  // Whole vectors read into the following points, or near the end into the earlier ones.
  if ((first + L::kCount) * dim + L::kCount <= end * dim) {
    for (int k = 0; k < dim; k += L::kCount)
      transposed(k, [=](int i) PNC_LAMBDA { return first + i; });
    return;
  }
  if (lesser(first, end - 1) * dim >= L::kCount) {
    for (int k = dim - L::kCount; k > -L::kCount; k -= L::kCount)
      transposed(k, [=](int i) PNC_LAMBDA { return lesser(first + i, end - 1); });
    return;
  }
  for (int i = 0; i < L::kCount; ++i) {
    const auto* point = x + lesser(first + i, end - 1) * dim;
    for (int k = 0; k < dim; ++k) slots[k * Step][i] = point[k];
  }
}

// The weights of the points from `first`, and 0 past `end`.
template <class L>
PNC_INLINE typename L::V load_weights(const typename L::T* weights, Index first, Index end) {
  if (weights) return L::load(weights + lesser(first, end), end - first);
  auto ones = L::splat(1);
  for (Index i = greater(end - first, 0); i < L::kCount; ++i) ones[i] = 0;
  return ones;
}

// Reads a lane of cotangents. Those past the last point get 0, and so add nothing.
template <class L>
struct LoadSome {
  Index left;
  PNC_INLINE typename L::V operator()(const typename L::T* from) const {
    return L::load(from, left);
  }
};

// But for alpha, J's factors are what a jet's two sweeps pass through. This makes it keep them in
// `factors`, which lie in one array with its slots.
template <class L>
PNC_INLINE void keep_factors(JetPass<L, 0>& jet, const typename L::V* factors) {
  const FactorSlots kept(jet.shape);
  const int offset = int(factors - jet.state);
  jet.at.input = offset + kept.input;
  jet.at.z = offset + kept.z;
  jet.at.delta = offset + kept.delta;
  jet.at.layer_mask = -1;
}

// Adds the few others, after the sweeps.
template <class L>
PNC_INLINE void complete_factors(const JetPass<L, 0>& jet, typename L::V* factors) {
  const FactorSlots kept(jet.shape);
  factors[kept.one] = factors[kept.seed] = L::splat(1);
  if (jet.shape.periodic())
    jet.pull_back_to_shifts(factors + kept.input, jet.state + jet.at.pulled, factors + kept.shift);
}

// Turns each sum's share from the activations into the sum of second derivatives itself.
template <class L>
__attribute__((noinline)) void complete_seconds(const Call& call, const JetPass<L, 0>& jet,
                                                typename L::V* seconds) {
  const auto *term = static_cast<const typename L::T*>(call.table), *end = term + 4 * call.terms;
  for (int sum = 0; sum < call.sums; ++sum) {
    auto total = jet.activations(seconds[sum]);
    for (; term < end && int(term[0]) == sum; term += 4)
      total += term[3] * jet.beside(int(term[1]), int(term[2]));
    seconds[sum] = total;
  }
}

// A member of the batch, with the copies of theta and the velocity that forward sweeps read.
template <class L>
struct Staged : Member<typename L::T> {
  using T = typename L::T;
  const T* forward;

  static int scratch(const Call& call) { return (call.velocity ? 2 : 1) * copy_size(call.shape); }

  Staged(const Call& call, const Segment& segment, typename L::V* scratch)
      : Member<T>(call, segment.member) {
    T *first = reinterpret_cast<T*>(scratch), *second = first + copy_size(call.shape) * L::kCount;
    if (!segment.again) by_column(call.shape, this->theta, first);
    if (!segment.again && call.velocity) by_column(call.shape, this->velocity, second);
    forward = first;
    if (call.velocity) this->velocity = second;
  }

 private:
  static int copy_size(const Shape& s) { return int(ceil_div(s.parameters(), L::kCount)); }

  static __attribute__((noinline)) void by_column(const Shape s, const T* from, T* to) {
    __builtin_memcpy(to, from, sizeof(T) * s.parameters());
    for (int l = 0; l < s.depth; ++l) {
      const Index start = s.offset(l), columns = s.columns(l), rows = s.width;
      for (Index j = 0; j < columns; ++j) {
        PNC_UNROLL_FEW
        for (Index i = 0; i < rows; ++i) to[start + j * rows + i] = from[start + i * columns + j];
      }
    }
  }
};

// The passes whose code depends on the width. Through this interface, the kernels' does not.
template <class L>
struct Passes {
  using T = typename L::T;
  using V = typename L::V;
  using Jet = JetPass<L, 0>;

  // Runs a jet forward from the points in its slots, or then backward, or both.
  virtual void run(Jet& jet, bool forward, bool backward) const = 0;
  // Then puts the sums of second derivatives that these rows of a table ask for in `sums`.
  virtual void seconds(const Jet& jet, const T* table, int terms, V* sums) const = 0;
  // Fills the slots with the factors of J's rows at the points from `first`, and returns alpha.
  // That is one more factor of every entry, and is left out of the slots unless `whole`.
  virtual V factor(const Call& call, const Staged<L>& member, V* slots, Index first,
                   bool whole) const = 0;
  // The product of those rows with the member's velocity.
  virtual V dot(const Shape& shape, const Staged<L>& member, V* slots) const = 0;
};

template <class L, int W>
struct PassesOf final : Passes<L> {
  using T = typename L::T;
  using V = typename L::V;

  void run(JetPass<L, 0>& jet, bool forward, bool backward) const override {
    auto pass = with_width(jet);
    if (forward) {
      pass.value();
      jet.alpha = pass.alpha;
      jet.output = pass.output;
    }
    if (backward) pass.backward();
  }

  void seconds(const JetPass<L, 0>& jet, const T* table, int terms, V* sums) const override {
    with_width(jet).seconds(table, terms, [=](int sum, V total) PNC_LAMBDA { sums[sum] = total; });
  }

  V factor(const Call& call, const Staged<L>& member, V* slots, Index first,
           bool whole) const override {
    const FactorPass<L, W> pass(call.shape, member.box, member.theta, member.forward, slots);
    load_points<L>(slots + pass.at.x, member.x, call.shape.dim, first, call.points);
    const V alpha = pass.alpha();
    pass.run(whole ? alpha : L::splat(1));
    return alpha;
  }

  V dot(const Shape& shape, const Staged<L>& member, V* slots) const override {
    return FactorPass<L, W>(shape, member.box, member.theta, member.forward, slots)
        .dot(member.velocity);
  }

 private:
  static PNC_INLINE JetPass<L, W> with_width(const JetPass<L, 0>& jet) {
    JetPass<L, W> pass(jet.shape, jet.box, jet.theta, jet.forward, jet.state);
    pass.at = jet.at;
    pass.alpha = jet.alpha;
    pass.output = jet.output;
    return pass;
  }
};

}  // namespace pnc::PNC_ISA
