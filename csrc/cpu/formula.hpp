// F as a short program over the jet, so that one sweep of the network serves both F and J.
#pragma once

#include "model/shape.hpp"

namespace pnc::PNC_ISA {

// A step is the four numbers (operation, a, b, c). It makes one result, and the last one's is F.
enum class Operation : int {
  number,    // c
  x,         // the coordinate a
  value,     // u
  first,     // u's derivative along axis a
  second,    // the call's sum a of second derivatives
  scale,     // c * result a
  add,       // result a + c * result b
  multiply,  // result a * result b
  divide,    // result a / result b
};

// `jet` has run backward(). `results` has room for one vector per step.
template <class L, class Jet>
PNC_INLINE typename L::V evaluate(const typename L::T* step, int steps, const Jet& jet,
                                  const typename L::V* seconds, typename L::V* results) {
  typename L::V last{};
  for (int n = 0; n < steps; results[n++] = last, step += 4) {
    const int a = int(step[1]), b = int(step[2]);
    switch (Operation(int(step[0]))) {
      case Operation::number:
        last = L::splat(step[3]);
        break;
      case Operation::x:
        last = jet.state[jet.at.x + a];
        break;
      case Operation::value:
        last = jet.alpha * jet.output;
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
    }
  }
  return last;
}

}  // namespace pnc::PNC_ISA
