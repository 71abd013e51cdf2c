// An encoder's operator, and the members of its family that it solves. Python has checked and
// allocated everything.
#pragma once

#include "cpu/expression_call.hpp"
#include "cpu/flow_call.hpp"
#include "model/call.hpp"

namespace pnc::cpu {

// With n entries of the state, K fields, m parameters and d dimensions. The two flows have only
// their weights, and the jet only its model.
struct Encoded {
  Flow encoder, field;
  Call jet;
  int values, fields;    // of a member: its coefficients, and then the PDE's parameters; and K
  const double* inputs;  // [.,3]: (value, centre, factor) for each entry of the encoder's context
                         // but the last, and then of the field's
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

// Whether all the points x [N,d] lie in an ellipsoid: `frame` [2,d] is its centre, and the inverses
// of its radii.
struct Enclosure {
  bool float64;
  int dim;
  Index points;
  const void *x, *frame;
};

// What a solve must know of each member to flag it, in float32, on all of space and for one field.
// Its figures are: the misfit of g over g's norm; how far the trajectory gets out of the trained
// region, where 1 is on the surface; and the largest bound on the error over the solution's norm.
// They are NaN if anything is not finite.
//
// The rollout has I intervals, each with two nodes at which the residual is measured. The bound is
// found at S times, of which the first is 0.
struct Triage {
  static constexpr int kFigures = 3;
  // Squares calls for one member, without theta, velocity or target. After each set of points
  // [N,d] comes its transpose. The residual has a set for each node.
  Call misfit, residual, size;
  Expressions initial, given;  // g; and the parts of F that its formula is given
  int intervals, times, mu;    // I; S; and how many of the last values are the PDE's parameters
  double standard_errors;      // that a norm is raised by
  double growth_rate;          // or NaN, to find it along the trajectory
  double limits[kFigures];     // that the figures are divided by
  const Blend* blends;         // [S+4I]: at those times, and then each node's state and rate
  const double* spans;   // [S,I+1,2]: (length, band) of the misfit and of each interval up to then
  const double* counts;  // [2,bands]: of the misfit's points, and of the residual's
  const double* region;  // [2,n+mu]: the centre, and the inverses of the radii
};

}  // namespace pnc::cpu
