// One RK4 rollout of a gated network, or its adjoint. Python has checked and allocated everything.
#pragma once

#include "model/shape.hpp"

namespace pnc::cpu {

// The network maps xi, whose last entry is 1, through `depth` vectors eta of the width:
//   eta_0 = tanh(xi U_0),  eta_l = eta_{l-1} + silu(xi U_l) tanh(eta_{l-1} W_l + b_l),
// to (eta_{depth-1}, xi) X. In a rollout, xi is the state, the time from -1 to 1, and the member's
// context, and the output is the state's change per horizon. With no steps, xi is the context.
//
// With E = 4 steps + 1 evaluations, n outputs, w = width and D = depth. Only the kernel reads the
// arrays of E B rows, which it orders by group, evaluation and member.
struct Flow {
  static constexpr int kGroup = 16;  // members in a task
  bool float64, backward;
  Index batch;
  int inputs, outputs, width, depth, steps;

  const void* entry;    // [D,inputs,w]: each U
  const void* hidden;   // [D-1,w+1,w]: each W, with b as its last row
  const void* exit;     // [w+inputs,n]: X
  const void* start;    // [B,n]
  const void* context;  // [B, what xi has beside the state and the time]
  void* knots;          // [B,steps+1,2,n]: state and output at each step; backward, their adjoints
  void* error;          // [B]: the norms of the steps' error estimates, summed; or null
  void* seen;       // [E B,Dw+inputs]: each eta, and xi; null to keep neither this nor the gains
  void* gains;      // [E B,(2D-1)w]: d eta_l / d (xi U_l), and then / d (eta W_l + b_l)
  void* deltas;     // backward, [E B,(2D-1)w+n]: the adjoints of those, and of the output
  void* pulled;     // backward, [B,n]: the adjoint of the start
  void* gradients;  // backward, [groups, all three kinds of weights]: each group's share; or null
};

}  // namespace pnc::cpu
