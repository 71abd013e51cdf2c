// A loop of tanh. One tanh is a chain of operations too long for the processor to overlap enough of
// them. So each turn of this loop does one stage for each of four groups of arguments.
#pragma once

#include "cpu/lanes.hpp"

namespace pnc::PNC_ISA {

// For each i below `count`, combine(i, pre) fills N arguments, and out(i, n, value) takes their
// tanh. Either may be called twice for an i. If `Scaled`, the arguments have the factor L::kRate,
// and must not pass L::kMostScaled. `Divides` is quicker, but rounds otherwise than L::tanh.
template <class L, int N, bool Scaled, bool Divides, class Combine, class Out>
PNC_INLINE void tanh_in_stages(Index count, Combine combine, Out out) {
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
      // At the end of a turn, a division holds up nothing. The divider keeps up with three in four.
      const bool divides = Divides && L::kSingle && n < 3;
      out(i, n, divides ? fractions[n].above / fractions[n].below : fractions[n].value());
    }
  };
  // With fewer than three groups, the first one also fills the stages ahead of it.
  const Index last = count - 1, start = lesser(0, last - 2);
  combine(0, pre);
  reduce(), combine(greater(start + 1, 0), pre);
  expand(), reduce(), combine(start + 2, pre);
  for (Index i = 3; i <= last; ++i) divide(i - 3), expand(), reduce(), combine(i, pre);
  divide(greater(last - 2, 0)), expand(), reduce();
  divide(greater(last - 1, 0)), expand();
  divide(last);
}

}  // namespace pnc::PNC_ISA
