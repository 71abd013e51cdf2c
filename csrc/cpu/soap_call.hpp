// One step of the optimiser SOAP on float32 matrices. Python has checked and allocated everything.
#pragma once

#include "model/shape.hpp"

namespace pnc::cpu {

// All are contiguous. With G = left^T gradient right, the moments follow G and its square, and the
// weights move along left (mean / sqrt(square)) right^T.
struct SoapMatrix {
  int rows, columns;
  float *weights, *gradient, *mean, *square;
  const float *left, *right;  // orthogonal, or null for the identity
};

// The gradients are first scaled, in place, so that together their norm is at most `clip`.
struct Soap {
  const SoapMatrix* matrices;
  int count;
  float clip, rate, momentum, memory, epsilon;
};

}  // namespace pnc::cpu
