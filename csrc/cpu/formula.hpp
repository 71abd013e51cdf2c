// F as a short program over the jet, so that one sweep of the network serves both F and J.
#pragma once

#include "cpu/lanes.hpp"
#include "model/call.hpp"

namespace pnc::PNC_ISA {

// A step is the four numbers (operation, a, b, c). It makes one result, and the last one's is F.
enum class Operation : int {
  number,    // c
  x,         // the coordinate a
  value,     // u
  first,     // u's derivative along axis a
  second,    // the call's sum a of second or higher derivatives
  scale,     // c * result a
  add,       // result a + c * result b
  multiply,  // result a * result b
  divide,    // result a / result b
  given,     // row a of the target
};

template <class T>
bool reads(const Call& call, Operation operation) {
  for (int n = 0; n < call.steps; ++n)
    if (Operation(int(static_cast<const T*>(call.formula)[4 * n])) == operation) return true;
  return false;
}

// F's derivative in the call's one sum if that is a number, and else NaN. `slopes` has a place for
// each step.
template <class T>
T factor_of_sum(const Call& call, T* slopes) {
  const T* step = static_cast<const T*>(call.formula);
  for (int n = 0; n < call.steps; ++n, step += 4) {
    const auto operation = Operation(int(step[0]));
    const int a = int(step[1]), b = int(step[2]);
    slopes[n] = operation == Operation::second;
    if (operation == Operation::scale) slopes[n] = step[3] * slopes[a];
    if (operation == Operation::add) slopes[n] = slopes[a] + step[3] * slopes[b];
    if (operation == Operation::multiply || operation == Operation::divide)
      if (slopes[a] != 0 || slopes[b] != 0) slopes[n] = T(__builtin_nan(""));
  }
  return slopes[call.steps - 1];
}

// Lanes past the last point repeat it, so that they are finite if it is.
template <class L>
__attribute__((noinline, cold)) typename L::V load_last(const typename L::T* from, Index left) {
  auto values = L::load(from, left);
  for (Index i = left; i < L::kCount; ++i) values[i] = from[left - 1];
  return values;
}

// At the points from `first`, where `jet` has its derivatives. `results` has a vector per step.
template <class L, class Jet>
PNC_INLINE typename L::V evaluate_formula(const Call& call, const Member<typename L::T>& member,
                                          Index first, const Jet& jet, const typename L::V* seconds,
                                          typename L::V* results) {
  auto last = L::splat(0);
  const auto* step = member.formula;
  for (int n = 0, steps = call.steps; n < steps; results[n++] = last, step += 4) {
    const int a = int(step[1]), b = int(step[2]);
    switch (Operation(int(step[0]))) {
      case Operation::number:
        last = L::splat(step[3]);
        break;
      case Operation::x:
        last = jet.coordinate(a);
        break;
      case Operation::value:
        last = jet.whole();
        break;
      case Operation::first:
        last = jet.first(a);
        break;
      case Operation::second:
        last = seconds[a];
        break;
      case Operation::scale:
        last = step[3] * results[a];
        break;
      case Operation::add:
        last = results[a] + step[3] * results[b];
        break;
      case Operation::multiply:
        last = results[a] * results[b];
        break;
      case Operation::divide:
        last = results[a] / results[b];
        break;
      case Operation::given: {
        const auto* from = member.target + a * call.points + first;
        const Index left = call.points - first;
        last = left < L::kCount ? load_last<L>(from, left) : L::load(from);
        break;
      }
    }
  }
  return last;
}

// The weights of the jet's entries and of J v in a pullback, at one lane.
template <class L>
struct Seeds {
  using V = typename L::V;
  V of_value, of_tangent;
  V *of_first, *of_second;

  PNC_INLINE V value() const { return of_value; }
  PNC_INLINE V first(int k) const { return of_first[k]; }
  PNC_INLINE V second(int sum) const { return of_second[sum]; }
  PNC_INLINE V tangent() const { return of_tangent; }
};

// Sets those of the jet to F's derivatives times `weight`. The steps' adjoints follow `results`.
// It leaves alone the seeds of first derivatives that F does not read.
template <class L>
__attribute__((noinline)) void pull_back_formula(const Call& call, const typename L::T* formula,
                                                 typename L::V* results,
                                                 const typename L::V& weight, Seeds<L>& seeds) {
  using V = typename L::V;
  V* const adjoints = results + call.steps;
  for (int n = 0; n < call.steps; ++n) {
    const auto* step = formula + 4 * n;
    L::clear(adjoints[n]);
    if (Operation(int(step[0])) == Operation::first) L::clear(seeds.of_first[int(step[1])]);
  }
  for (int sum = 0; sum < call.sums; ++sum) L::clear(seeds.of_second[sum]);
  L::clear(seeds.of_value);
  adjoints[call.steps - 1] = weight;
  for (int n = call.steps - 1; n >= 0; --n) {
    const auto* step = formula + 4 * n;
    const int a = int(step[1]), b = int(step[2]);
    const V own = adjoints[n];
    switch (Operation(int(step[0]))) {
      case Operation::value:
        seeds.of_value += own;
        break;
      case Operation::first:
        seeds.of_first[a] += own;
        break;
      case Operation::second:
        seeds.of_second[a] += own;
        break;
      case Operation::scale:
        adjoints[a] += step[3] * own;
        break;
      case Operation::add:
        adjoints[a] += own;
        adjoints[b] += step[3] * own;
        break;
      case Operation::multiply:
        adjoints[a] += own * results[b];
        adjoints[b] += own * results[a];
        break;
      case Operation::divide:
        adjoints[a] += own / results[b];
        adjoints[b] -= own * results[n] / results[b];
        break;
      default:
        break;
    }
  }
}

}  // namespace pnc::PNC_ISA
