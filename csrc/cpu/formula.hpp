// What joins a formula to a model's jet: the jet as the formula's source, and the seeds of its
// pullback. With them, one sweep of the network serves both F and J.
#pragma once

#include "cpu/lanes.hpp"
#include "model/bytecode.hpp"
#include "model/call.hpp"

namespace pnc::PNC_ISA {

template <class L>
PNC_INLINE Bytecode<L> formula_of(const Call& call) {
  return {call.formula, call.steps};
}

// The source of a program that reads one field's jet, and the points.
template <class L, class Jet>
struct JetSource {
  const Jet& jet;
  const typename L::V* seconds;

  PNC_INLINE typename L::V read(Operation operation, int a, int) const {
    if (operation == Operation::first) return jet.first(a);
    if (operation == Operation::second) return seconds[a];
    if (operation == Operation::value) return jet.whole();
    return jet.coordinate(a);
  }
};

// `results` has a vector for each instruction.
template <class L, class Jet>
PNC_INLINE typename L::V evaluate_formula(const Call& call, const Jet& jet,
                                          const typename L::V* seconds, typename L::V* results) {
  return formula_of<L>(call).evaluate(JetSource<L, Jet>{jet, seconds}, results);
}

// The weights of a jet's entries and of J v in a pullback, at one lane.
template <class L>
struct Seeds {
  using V = typename L::V;
  V of_value, of_tangent;
  V *of_first, *of_second;

  static Index scratch(const Call& c) {
    return Index(sizeof(V) / kVectorBytes) * (c.shape.dim + c.sums);
  }

  Seeds() = default;
  Seeds(const Call& c, void* scratch)
      : of_first(static_cast<V*>(scratch)), of_second(of_first + c.shape.dim) {
    clear(c.shape.dim, c.sums);
  }

  PNC_INLINE void clear(int axes, int sums) {
    L::clear(of_value), L::clear(of_tangent);
    for (int k = 0; k < axes; ++k) L::clear(of_first[k]);
    for (int sum = 0; sum < sums; ++sum) L::clear(of_second[sum]);
  }

  PNC_INLINE V value() const { return of_value; }
  PNC_INLINE V first(int k) const { return of_first[k]; }
  PNC_INLINE V second(int sum) const { return of_second[sum]; }
  PNC_INLINE V tangent() const { return of_tangent; }
};

}  // namespace pnc::PNC_ISA
