// An encoder's operator, and the members of its family that it solves. Python has checked and
// allocated everything.
#pragma once

#include "cpu/flow_call.hpp"
#include "model/call.hpp"

namespace pnc::cpu {

// With n entries of the state, K fields, m parameters and d dimensions. The two flows have only
// their weights, and the jet only its model.
struct Encoded {
  Flow encoder, field;
  Call jet;
  int values, fields;    // of a member: its coefficients, and then the PDE's parameters; and K
  const double* inputs;  // [values,2]: the centre and the factor that scale each
  const void* chart;     // [n+1,Km]: P, with the anchor as its last row
  void* packed;          // its matrices as one instruction set wants them, aligned to 64
};

struct Members {
  Index batch;
  const double* values;  // [B,values]
  void* knots;           // [B,steps+1,2,n], as a Flow writes them
};

// The state at some time, or its rate: the weights of the four rows of knots from that step.
struct Blend {
  double step, weights[4];
};

// One field's values [B,N] at one time.
struct Reading {
  Blend blend;
  int field;
  Index points;
  const void* x;  // [N,d]
  void* theta;    // [B,m], to work in
  void* out;
};

// One call of the moments kernel, for one member at one time. It lacks all that is the member's.
struct Probe {
  Call call;
  double time;
  Blend state, rate;
  bool moves;  // whether it reads the rate
};

// For one field, in float32. A member's results are the sum of g^2 at the first probe's points,
// which are a multiple of 32, and then each probe's moments. Each probe is given g as its target.
struct Survey {
  const Probe* probes;
  Index count, results;
  int steps;
  const double* initial;  // [steps,5]: g's bytecode
  const double* axes;     // [d,N]: the first probe's points
};

}  // namespace pnc::cpu
