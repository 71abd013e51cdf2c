// The bytecode of every expression, and its adjoint, for any type of lane.
// pyncontrol/_expressions/program.py compiles it, and runs the same instructions on tensors.
//
// A lane type L may hold several of its Base. L::map(f, values...) applies f to each of those.
#pragma once

#include <math.h>

#include "model/shape.hpp"

namespace pnc {

// An instruction is five numbers: the operation, the indices a, b and c, and a weight w. It makes
// one result, and the last one is the program's.
enum class Operation : int {
  // These read the program's source.
  number,  // w
  x,       // the coordinate a
  scalar,  // the member's number a, such as the time or a parameter
  given,   // row a of the values that are given at the points
  value,   // field b
  rate,    // its time derivative
  first,   // its derivative along axis a
  second,  // w times its sum a of second or higher derivatives
  // Here a, b and c stand for earlier results.
  scale,        // w a
  add,          // c + w a
  add_product,  // c + w a b
  multiply,     // a b
  divide,       // a / b
  whole_power,  // a^w, for w = 3, 4, ...
  where,        // a if c is 1, b if it is 0, and else their blend
  power,        // a^b
  angle,        // atan2(a, b)
  // These are functions of a.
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

template <class T>
struct Instruction {
  T numbers[5];

  PNC_INLINE Operation operation() const { return Operation(int(numbers[0])); }
  PNC_INLINE int a() const { return int(numbers[1]); }
  PNC_INLINE int b() const { return int(numbers[2]); }
  PNC_INLINE int c() const { return int(numbers[3]); }
  PNC_INLINE T w() const { return numbers[4]; }
};

// The functions beyond arithmetic, on one base lane.
template <class L>
struct Functions {
  using T = typename L::T;
  using V = typename L::V;

  static PNC_OUTLINE V value(Operation operation, V a, V b, V c) {
    const V zero = L::splat(0), one = L::splat(1);
    V cosine, sine, values[1] = {a};
    switch (operation) {
      case Operation::where:
        return c == one ? a : c == zero ? b : b + c * (a - b);
      case Operation::sin:
      case Operation::cos:
        L::turn(a * T(0.15915494309189533577), cosine, sine);
        return operation == Operation::sin ? sine : cosine;
      case Operation::exp:
        return L::exp(a);
      case Operation::sqrt:
        return L::sqrt(a);
      case Operation::tanh:
        return L::tanh(values), values[0];
      case Operation::abs:
        return a < zero ? -a : a;
      case Operation::sign:
        return a > zero ? one : a < zero ? -one : zero;
      case Operation::step:
        return a > zero ? one : zero;
      default:
        return L::by_point([=](T x, T y) PNC_LAMBDA { return from_library(operation, x, y); }, a,
                           b);
    }
  }

  // The derivative of the result r in its argument 0, 1 or 2. At a kink it is 0.
  static PNC_OUTLINE V slope(Operation operation, int argument, V a, V b, V c, V r) {
    const V zero = L::splat(0), one = L::splat(1);
    const auto of_a = [=](Operation other) PNC_LAMBDA { return value(other, a, a, a); };
    const auto inverse = [=](V divisor)
                             PNC_LAMBDA { return divisor == zero ? zero : one / divisor; };
    switch (operation) {
      case Operation::where:
        return argument == 0 ? c : argument == 1 ? one - c : zero;
      case Operation::power:
        if (argument) return a == zero ? zero : r * of_a(Operation::log);
        return a == zero ? (b == one ? one : zero) : b * r / a;
      case Operation::angle:
        return (argument ? -a : b) * inverse(a * a + b * b);
      case Operation::sin:
        return of_a(Operation::cos);
      case Operation::cos:
        return -of_a(Operation::sin);
      case Operation::tan:
        return one + r * r;
      case Operation::exp:
        return r;
      case Operation::log:
        return one / a;
      case Operation::sqrt:
        return inverse(r + r);
      case Operation::sinh:
        return of_a(Operation::cosh);
      case Operation::cosh:
        return of_a(Operation::sinh);
      case Operation::tanh:
        return one - r * r;
      case Operation::asin:
        return inverse(L::sqrt(one - a * a));
      case Operation::acos:
        return -inverse(L::sqrt(one - a * a));
      case Operation::atan:
        return one / (one + a * a);
      case Operation::erf:
        return T(1.12837916709551257390) * L::exp(-a * a);
      case Operation::abs:
        return of_a(Operation::sign);
      default:
        return zero;
    }
  }

  static PNC_INLINE int arity(Operation operation) {
    return operation == Operation::where ? 3 : operation <= Operation::angle ? 2 : 1;
  }

 private:
  static PNC_INLINE T from_library(Operation operation, double a, double b) {
    switch (operation) {
      case Operation::power:
        return T(::pow(a, b));
      case Operation::angle:
        return T(::atan2(a, b));
      case Operation::tan:
        return T(::tan(a));
      case Operation::log:
        return T(::log(a));
      case Operation::sinh:
        return T(::sinh(a));
      case Operation::cosh:
        return T(::cosh(a));
      case Operation::asin:
        return T(::asin(a));
      case Operation::acos:
        return T(::acos(a));
      case Operation::atan:
        return T(::atan(a));
      default:
        return T(::erf(a));
    }
  }
};

template <class L>
struct Bytecode {
  using T = typename L::T;
  using V = typename L::V;
  using Base = typename L::Base;
  using Lane = typename Base::V;
  const Instruction<T>* code;
  int size;

  PNC_INLINE Bytecode(const void* instructions, int count)
      : code(static_cast<const Instruction<T>*>(instructions)), size(count) {}

  PNC_INLINE bool reads(Operation operation) const {
    for (int n = 0; n < size; ++n)
      if (code[n].operation() == operation) return true;
    return false;
  }

  // `source.read(operation, a, b)` gives the inputs, and `results` has a slot for each instruction.
  template <class Source, class Slots>
  PNC_INLINE V evaluate(const Source& source, Slots results) const {
    V last = L::splat(0);
    for (int n = 0; n < size; results[n++] = last) {
      const Instruction<T>& own = code[n];
      const Operation operation = own.operation();
      const int a = own.a(), b = own.b(), c = own.c();
      if (operation == Operation::add_product)
        last = results[c] + own.w() * results[a] * results[b];
      else if (operation == Operation::add)
        last = results[c] + own.w() * results[a];
      else if (operation == Operation::multiply)
        last = results[a] * results[b];
      else if (operation == Operation::scale)
        last = own.w() * results[a];
      else if (operation == Operation::number)
        last = L::splat(own.w());
      else if (operation < Operation::scale)
        last = own.w() * source.read(operation, a, b);
      else if (operation == Operation::divide)
        last = results[a] / results[b];
      else if (operation == Operation::whole_power)
        last = whole_power(results[a], int(own.w()));
      else
        last = L::map([=](Lane x, Lane y, Lane z)
                          PNC_LAMBDA { return Functions<Base>::value(operation, x, y, z); },
                      results[a], results[b], results[c]);
    }
    return last;
  }

  // Calls `sink.add(operation, a, b, derivative)` for each input, with the derivative of `weight`
  // times the program in it. The slots of the adjoints follow those of `evaluate`.
  template <class Sink, class Slots>
  PNC_OUTLINE void pull_back(const V& weight, Slots results, Sink& sink) const {
    const Slots adjoints = results + size;
    for (int n = 0; n < size; ++n) L::clear(adjoints[n]);
    adjoints[size - 1] = weight;
    for (int n = size - 1; n >= 0; --n) {
      const Instruction<T>& own = code[n];
      const Operation operation = own.operation();
      const int a = own.a(), b = own.b(), c = own.c();
      const V adjoint = adjoints[n];
      if (operation < Operation::scale) {
        if (operation >= Operation::value) sink.add(operation, a, b, own.w() * adjoint);
      } else if (operation <= Operation::add) {
        adjoints[a] += own.w() * adjoint;
        if (operation == Operation::add) adjoints[c] += adjoint;
      } else if (operation <= Operation::multiply) {
        adjoints[a] += chain(own.w() * adjoint, results[b]);
        adjoints[b] += chain(own.w() * adjoint, results[a]);
        if (operation == Operation::add_product) adjoints[c] += adjoint;
      } else if (operation == Operation::divide) {
        const V inverse = L::splat(1) / results[b];
        adjoints[a] += chain(adjoint, inverse);
        adjoints[b] -= chain(adjoint, results[n] * inverse);
      } else if (operation == Operation::whole_power) {
        adjoints[a] += chain(own.w() * adjoint, whole_power(results[a], int(own.w()) - 1));
      } else {
        for (int k = 0; k < Functions<Base>::arity(operation); ++k) {
          const auto slope = [=](Lane x, Lane y, Lane z, Lane r) PNC_LAMBDA {
            return Functions<Base>::slope(operation, k, x, y, z, r);
          };
          adjoints[k == 0   ? a
                   : k == 1 ? b
                            : c] +=
              chain(adjoint, L::map(slope, results[a], results[b], results[c], results[n]));
        }
      }
    }
  }

  // The program's derivative in its one sum of second derivatives if that is a number, and else
  // NaN. `slopes` has a place for each instruction.
  PNC_INLINE T factor_of_sum(T* slopes) const {
    for (int n = 0; n < size; ++n) {
      const Instruction<T>& own = code[n];
      const Operation operation = own.operation();
      if (operation < Operation::scale) {
        slopes[n] = operation == Operation::second ? own.w() : 0;
        continue;
      }
      const T a = slopes[own.a()], b = slopes[own.b()], c = slopes[own.c()];
      if (operation <= Operation::add)
        slopes[n] = own.w() * a + (operation == Operation::add ? c : 0);
      else if (a != 0 || b != 0 || (operation == Operation::where && c != 0))
        slopes[n] = T(NAN);
      else
        slopes[n] = operation == Operation::add_product ? c : 0;
    }
    return slopes[size - 1];
  }

 private:
  static PNC_INLINE V whole_power(const V& a, int exponent) {
    V result = a;
    for (int k = 1; k < exponent; ++k) result = result * a;
    return result;
  }

  // The chain rule. A branch that is not taken has the adjoint 0, and may have any slope, or NaN.
  static PNC_INLINE V chain(const V& adjoint, const V& slope) {
    const Lane zero = Base::splat(0);
    return L::map([=](Lane x, Lane y) PNC_LAMBDA { return x == zero ? zero : x * y; }, adjoint,
                  slope);
  }
};

}  // namespace pnc
