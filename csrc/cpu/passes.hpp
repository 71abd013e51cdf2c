// The model's passes over one lane of points, as the four kernels use them.
#pragma once

#include "cpu/formula.hpp"
#include "cpu/lanes.hpp"
#include "model/call.hpp"
#include "model/factors.hpp"
#include "model/jet.hpp"

namespace pnc::PNC_ISA {

// Fills d slots with the points from `first`. Lanes past `end` repeat the last point.
template <class L>
__attribute__((noinline)) void load_points(typename L::V* slots, const typename L::T* x, int dim,
                                           Index first, Index end) {
  using V = typename L::V;
  // Whole vectors may read into the following points, but not past the last one.
  if ((first + L::kCount) * dim + L::kCount <= end * dim) {
    for (int k = 0; k < dim; k += L::kCount) {
      V rows[L::kCount];
      PNC_UNROLL
      for (int i = 0; i < L::kCount; ++i) rows[i] = L::load(x + (first + i) * dim + k);
      L::transpose(rows);
      PNC_UNROLL
      for (int i = 0; i < L::kCount; ++i)
        if (k + i < dim) slots[k + i] = rows[i];
    }
    return;
  }
  for (int i = 0; i < L::kCount; ++i) {
    const auto* point = x + lesser(first + i, end - 1) * dim;
    for (int k = 0; k < dim; ++k) slots[k][i] = point[k];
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

// The passes whose code depends on the width. Through this interface, the kernels' does not.
template <class L>
struct Passes {
  using T = typename L::T;
  using V = typename L::V;
  using Jet = JetPass<L, 0>;

  // Runs a jet at the points in its slots: its value, and if `seconds` is not null its derivatives,
  // with the call's sums of second derivatives going there.
  virtual void run(Jet& jet, const T* table, int terms, V* seconds) const = 0;
  // Fills the slots with the factors of J's rows at the points in them.
  virtual void factor(const Shape& shape, const Member<T>& member, V* slots) const = 0;
  // The product of those rows with the member's velocity.
  virtual V dot(const Shape& shape, const Member<T>& member, V* slots) const = 0;
};

template <class L, int W>
struct PassesOf final : Passes<L> {
  using T = typename L::T;
  using V = typename L::V;

  void run(JetPass<L, 0>& jet, const T* table, int terms, V* seconds) const override {
    JetPass<L, W> pass(jet.shape, jet.box, jet.theta, jet.state);
    pass.at = jet.at;
    pass.value();
    jet.alpha = pass.alpha;
    jet.output = pass.output;
    if (!seconds) return;
    pass.backward();
    pass.seconds(table, terms, [=](int sum, V total) PNC_LAMBDA { seconds[sum] = total; });
  }

  void factor(const Shape& shape, const Member<T>& member, V* slots) const override {
    FactorPass<L, W>(shape, member.box, member.theta, slots).run(L::splat(1));
  }

  V dot(const Shape& shape, const Member<T>& member, V* slots) const override {
    return FactorPass<L, W>(shape, member.box, member.theta, slots).dot(member.velocity);
  }
};

// A lane's equations J v = F. J's rows are `scale` times the products of the lane's factors.
template <class L>
struct Equations {
  typename L::V scale, target;
};

// How many vectors `pose` needs beside a lane's FactorSlots. Lanes can share them.
PNC_INLINE int pose_scratch(const Call& call) {
  return call.formula ? JetSlots(call.shape).count + call.sums + call.steps : 0;
}

// Writes the factors at the points from `first`. `scratch` lies after them, in the same array.
template <class L>
__attribute__((noinline)) Equations<L> pose(const Call& call, const Passes<L>& passes,
                                            const Member<typename L::T>& member,
                                            typename L::V* factors, typename L::V* scratch,
                                            Index first) {
  const Shape shape = call.shape;
  const FactorSlots kept(shape);
  if (!member.formula) {
    load_points<L>(factors + kept.x, member.x, shape.dim, first, call.points);
    passes.factor(shape, member, factors);
    return {L::splat(1), L::load(member.target + lesser(first, call.points), call.points - first)};
  }
  // But for alpha, the factors are what the jet's two sweeps pass through. Here they are kept.
  JetPass<L, 0> jet(shape, member.box, member.theta, factors);
  jet.at = JetSlots(shape, int(scratch - factors));
  jet.at.input = kept.input;
  jet.at.z = kept.z;
  jet.at.delta = kept.delta;
  jet.at.layer_step = shape.width;
  auto* seconds = factors + jet.at.count;
  load_points<L>(factors + jet.at.x, member.x, shape.dim, first, call.points);
  passes.run(jet, member.table, call.terms, seconds);
  factors[kept.one] = factors[kept.seed] = L::splat(1);
  if (shape.periodic())
    jet.pull_back_to_shifts(factors + kept.input, factors + jet.at.pulled, factors + kept.shift);
  return {jet.alpha, evaluate<L>(member.formula, call.steps, jet, seconds, seconds + call.sums)};
}

}  // namespace pnc::PNC_ISA
