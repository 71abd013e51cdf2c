// Norms of rows of values at weighted points. Python has checked and allocated everything.
#pragma once

#include "model/shape.hpp"

namespace pnc::cpu {

// Each is the root of the weighted mean square, after that is raised by some standard errors.
struct Norms {
  Index rows, points, stride;  // at least two points; `stride` is from one row to the next
  double standard_errors;
  const double *values, *weights;
  double* out;
};

}  // namespace pnc::cpu
