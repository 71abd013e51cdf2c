// Expressions in a member's coefficients and parameters, such as g, at points that are known ahead.
#pragma once

namespace pnc::cpu {

// A step is the six numbers (function, to, a, b, c, w). The first five are whole, and the middle
// four number slots: those of `table`'s rows come first, then one for each of the member's values,
// and then the steps' own.
enum class Function : int {
  number,       // w
  scale,        // w a
  add,          // c + w a
  multiply,     // a b
  add_product,  // c + w a b
  divide,       // a / b
  power,        // a^b
  angle,        // atan2(a, b)
  where,        // a if c is 1, b if it is 0, and else their blend
  // Of a:
  sin,
  cos,
  tan,
  exp,
  log,
  sqrt,
  sinh,
  cosh,
  tanh,
  asin,
  acos,
  atan,
  erf,
  abs,
  sign,
  step,
};

struct Expressions {
  int rows, values, slots, steps, results;
  const double* table;    // [sets,rows,N]: the parts that are the same for all members
  const double* program;  // [steps,6], and then the slot of each result
};

}  // namespace pnc::cpu
