// One kernel call, as every back end receives it. Python has checked and allocated everything.
#pragma once

#include "model/shape.hpp"

namespace pnc {

enum class Kernel : int {
  jet,
  jacobian,
  gram,
  residual,
  tangent,
  pullback,
  taylor,
  loss,
  moments,
  step
};

// All arrays are contiguous and of one dtype. With B = batch, N = points and m parameters:
//
//   kernel     out[0]          out[1]                      out[2]
//   jet        value [B,N]     gradient [B,d,N] or null    second [B,sums,N] or null
//   jacobian   J [B,m,N]
//   gram       G [B,m,m]       p [B,m]                     q [B]
//   residual   loss [B]        slope [B,m]
//   tangent    J v [B,N]
//   pullback   null            in theta [B,m]              in x [B,d,N] or null
//   taylor     [B,sums,N], or   [B,sums,width,N]
//   loss       loss [B]        half its gradient [B,Km]    slope [B,Km]
//   moments    [B,2 groups+1]
//   step       R [B,N]         dF/du [B,N]                 the next points [B,N,d]
//
// A mixture has jet, jacobian, tangent, pullback and loss; a model of terms has those but jacobian,
// and moments and step. Only a CPU has loss and moments, whose theta and velocity hold K fields,
// and step. There, a jet that is given a velocity also puts J v in out[3].
//
// A step's target is its normal variates [B,d,N], and its weights [B,N] are its lengths. A null
// theta stands for u = 0 there.
struct Call {
  Kernel kernel;
  bool float64;
  Shape shape;
  Index batch, points;
  bool shared_points;
  int terms, sums, steps;
  int rows, order;      // of the target; and the highest in a Taylor table, or 0 for the other kind
  int sets, groups;     // of points, each for a run of the batch; and for moments, of weights
  int fields, columns;  // K; and of the scalars

  const void* box;       // [3,d]: lower, upper, 1 / (upper - lower)
  const void* theta;     // [B,m]
  const void* x;         // [N,d] if shared_points, else [B,N,d]; [sets,N,d] for moments
  const void* table;     // [terms,4]: (sum, i, j, c) adds c * u_ij to a sum; ordered by sum.
                         // A Taylor table is [terms,3+d], as model/taylor.hpp reads it. It serves
                         // taylor, and on a CPU the formula of gram and residual
  const void* target;    // [B,rows,N]: the values of F; or with a formula, those that it is given
  const void* weights;   // [N], or [B,N] for loss, or [groups,N] for moments; or null
  const void* velocity;  // [B,m]
  const void* formula;   // [steps,5]: the bytecode of F, or of |R|^2 for loss and moments; or null
  // The pullback's weights of the jet's three results and of J v, each in that result's shape.
  const void* cotangents[4];  // null stands for 0
  const void* scalars;        // [B,columns]: the numbers that the formula reads; or null
  void* out[4];

  // What a sum over the points is divided by.
  PNC_INLINE Index divisor() const { return kernel == Kernel::pullback ? 1 : points; }
};

constexpr int kCallSizes = 27, kCallPointers = 17;

// The flat form in which a call leaves Python: the fields above, in their order, but with the
// shape's sites last.
inline Call unpack_call(const Index* n, void* const* p) {
  const Sites sites{int(n[19]), int(n[20]), int(n[21]), int(n[22]),
                    int(n[23]), int(n[24]), int(n[25]), int(n[26])};
  const Shape shape{int(n[2]), int(n[3]), int(n[4]), Boundary(n[5]), Activation(n[6]), sites};
  return Call{Kernel(n[0]), n[1] != 0,
              shape,        n[7],
              n[8],         n[9] != 0,
              int(n[10]),   int(n[11]),
              int(n[12]),   int(n[13]),
              int(n[14]),   int(n[15]),
              int(n[16]),   int(n[17]),
              int(n[18]),   p[0],
              p[1],         p[2],
              p[3],         p[4],
              p[5],         p[6],
              p[7],         {p[8], p[9], p[10], p[11]},
              p[12],        {p[13], p[14], p[15], p[16]}};
}

// A call's arrays with their types, moved to member `b` of the batch.
template <class T>
struct Member {
  const T *box, *theta, *x, *table, *target, *weights, *velocity, *formula;

  PNC_INLINE Member(const Call& c, Index b)
      : box(at(c.box, 0)),
        theta(at(c.theta, b * c.shape.parameters())),
        x(at(c.x, c.shared_points ? 0 : b * c.points * c.shape.dim)),
        table(at(c.table, 0)),
        target(at(c.target, b * c.rows * c.points)),
        weights(at(c.weights, 0)),
        velocity(at(c.velocity, b * c.shape.parameters())),
        formula(at(c.formula, 0)) {}

  static PNC_INLINE const T* at(const void* array, Index offset) {
    return array ? static_cast<const T*>(array) + offset : nullptr;
  }
};

// The cotangents of member b at the lane from point n. `Load` reads a lane V from memory.
template <class T, class V, class Load>
struct Cotangents {
  const Call& call;
  Index b, n;
  Load load;

  PNC_INLINE Cotangents(const Call& c, Index member, Index point, Load reader)
      : call(c), b(member), n(point), load(reader) {}

  PNC_INLINE V value() const { return read(0, b); }
  PNC_INLINE V first(int k) const { return read(1, b * call.shape.dim + k); }
  PNC_INLINE V second(int sum) const { return read(2, b * call.sums + sum); }
  PNC_INLINE V tangent() const { return read(3, b); }

  PNC_INLINE V read(int which, Index row) const {
    const T* array = static_cast<const T*>(call.cotangents[which]);
    return array ? load(array + row * call.points + n) : V{};
  }
};

}  // namespace pnc
