// A loop of tanh. One tanh is a chain of operations too long for the processor to overlap enough of
// them. So each turn of this loop does one stage for each of four groups of arguments.
#pragma once

#include "cpu/lanes.hpp"

namespace pnc::PNC_ISA {

// For each i below `count`, combine(i, pre) fills N arguments, and out(i, n, value) takes their
// tanh. Either may be called twice for an i. beside(i) is other work, done once and before those.
// If `Scaled`, the arguments have the factor L::kRate, and must not pass L::kMostScaled. In float32
// the first `Divided` of them take a true division, which is quicker as far as the divider keeps
// up, but rounds otherwise than L::tanh.
template <class L, int N, bool Scaled, int Divided, class Combine, class Out, class Beside>
PNC_INLINE void tanh_in_stages(Index count, Combine combine, Out out, Beside beside) {
  typename L::V pre[N];
  typename L::Reduced parts[N];
  typename L::Fraction fractions[N];
  const auto reduce = [&]() PNC_LAMBDA {
    PNC_UNROLL
    for (int n = 0; n < N; ++n) parts[n] = Scaled ? L::reduced_scaled(pre[n]) : L::reduced(pre[n]);
  };
  const auto expand = [&]() PNC_LAMBDA {
    PNC_UNROLL
    for (int n = 0; n < N; ++n) fractions[n] = parts[n].fraction(parts[n].sum());
  };
  const auto divide = [&](Index i) PNC_LAMBDA {
    PNC_UNROLL
    for (int n = 0; n < N; ++n) {
      const bool divides = L::kSingle && n < Divided;  // here, a division holds up nothing
      out(i, n, divides ? fractions[n].above / fractions[n].below : fractions[n].value());
    }
  };
  // With fewer than three groups, the first one also fills the stages ahead of it.
  const Index last = count - 1, start = lesser(0, last - 2);
  for (Index i = 0; i < lesser(count, 3); ++i) beside(i);
  combine(0, pre);
  reduce(), combine(greater(start + 1, 0), pre);
  expand(), reduce(), combine(start + 2, pre);
  for (Index i = 3; i <= last; ++i) divide(i - 3), beside(i), expand(), reduce(), combine(i, pre);
  divide(greater(last - 2, 0)), expand(), reduce();
  divide(greater(last - 1, 0)), expand();
  divide(last);
}

// The same with no other work. The divider then keeps up with three in four.
template <class L, int N, bool Scaled, bool Divides, class Combine, class Out>
PNC_INLINE void tanh_in_stages(Index count, Combine combine, Out out) {
  tanh_in_stages<L, N, Scaled, 3 * Divides>(count, combine, out, [](Index) {});
}

}  // namespace pnc::PNC_ISA
