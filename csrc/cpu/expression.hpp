// Evaluates expression_call.hpp's programs, in float64: float32 may round away a term of g.
#pragma once

#include <math.h>

#include "cpu/expression_call.hpp"
#include "cpu/lanes.hpp"

namespace pnc::PNC_ISA {

// Scratch, in vectors: each slot's operand; its numbers.
class Evaluator {
  using L = Lanes<double>;
  using V = L::V;
  using Function = cpu::Function;

  // The step is 0 for what is the same at all points, which is found only once.
  struct Operand {
    const double* first;
    Index step;
    PNC_INLINE V operator[](Index i) const { return L::load(first + i * step); }
  };

  const cpu::Expressions& call;
  const Index points, lanes;
  Operand* const operands;
  V* const numbers;

 public:
  // The points must fill their lanes.
  Evaluator(const cpu::Expressions& c, Index count, void* scratch)
      : call(c),
        points(count),
        lanes(count / L::kCount),
        operands(static_cast<Operand*>(scratch)),
        numbers(static_cast<V*>(scratch) + c.slots) {}

  static Index scratch(const cpu::Expressions& c, Index points) {
    return c.slots + c.values + Index(c.slots - c.rows - c.values) * (points / L::kCount);
  }

  // Writes the results [results,N] for one member, at one set of points.
  __attribute__((noinline)) void run(const double* values, Index set, float* out) const {
    for (int n = 0; n < call.rows; ++n)
      operands[n] = {call.table + (set * call.rows + n) * points, L::kCount};
    for (int n = 0; n < call.values; ++n) {
      numbers[n] = L::splat(values[n]);
      operands[call.rows + n] = {reinterpret_cast<double*>(numbers + n), 0};
    }
    const double* step = call.program;
    for (int n = 0; n < call.steps; ++n, step += 6) apply(step);
    typedef float Half __attribute__((vector_size(kVectorBytes / 2)));
    for (int n = 0; n < call.results; ++n) {
      const Operand result = operands[int(step[n])];
      for (Index i = 0; i < lanes; ++i, out += L::kCount) {
        const Half rounded = __builtin_convertvector(result[i], Half);
        __builtin_memcpy(out, &rounded, sizeof rounded);
      }
    }
  }

 private:
  void apply(const double* step) const {
    const auto function = Function(int(step[0]));
    const int slot = int(step[1]);
    const Operand a = operands[int(step[2])], b = operands[int(step[3])],
                  c = operands[int(step[4])];
    const Index stride = function == Function::number ? 0 : a.step | b.step | c.step;
    const Index count = stride ? lanes : 1;
    V* const to = numbers + call.values + (slot - call.rows - call.values) * lanes;
    operands[slot] = {reinterpret_cast<double*>(to), stride};
    const V w = L::splat(step[5]), one = L::splat(1), zero{};
    // Backwards, since a sum that was the same at all points may be its own operand.
    const auto fill = [=](auto value) PNC_LAMBDA {
      for (Index i = count - 1; i >= 0; --i) to[i] = value(i);
    };
    const auto by_point = [=](auto value) PNC_LAMBDA {
      double* const each = reinterpret_cast<double*>(to);
      if (!stride) return void(*to = L::splat(value(*a.first, *b.first)));
      for (Index n = 0; n < points; ++n)
        each[n] = value(a.first[a.step ? n : 0], b.first[b.step ? n : 0]);
    };
    const auto by_library = [=](double (*f)(double)) PNC_LAMBDA {
      by_point([=](double x, double) PNC_LAMBDA { return f(x); });
    };
    switch (function) {
      case Function::number:
        return void(*to = w);
      case Function::scale:
        return fill([=](Index i) PNC_LAMBDA { return w * a[i]; });
      case Function::add:
        return fill([=](Index i) PNC_LAMBDA { return c[i] + w * a[i]; });
      case Function::multiply:
        return fill([=](Index i) PNC_LAMBDA { return a[i] * b[i]; });
      case Function::add_product:
        return fill([=](Index i) PNC_LAMBDA { return c[i] + w * a[i] * b[i]; });
      case Function::divide:
        return fill([=](Index i) PNC_LAMBDA { return a[i] / b[i]; });
      case Function::power:
        return by_point([](double x, double y) PNC_LAMBDA { return __builtin_pow(x, y); });
      case Function::angle:
        return by_point([](double x, double y) PNC_LAMBDA { return __builtin_atan2(x, y); });
      case Function::where:
        return fill([=](Index i) PNC_LAMBDA {
          return c[i] == one ? a[i] : c[i] == zero ? b[i] : b[i] + c[i] * (a[i] - b[i]);
        });
      case Function::sin:
        return by_library(::sin);
      case Function::cos:
        return by_library(::cos);
      case Function::tan:
        return by_library(::tan);
      case Function::exp:
        return fill([=](Index i) PNC_LAMBDA { return L::exp(a[i]); });
      case Function::log:
        return by_library(::log);
      case Function::sqrt:
        return fill([=](Index i) PNC_LAMBDA { return L::sqrt(a[i]); });
      case Function::sinh:
        return by_library(::sinh);
      case Function::cosh:
        return by_library(::cosh);
      case Function::tanh:
        return fill([=](Index i) PNC_LAMBDA {
          V value[1] = {a[i]};
          return L::tanh(value), value[0];
        });
      case Function::asin:
        return by_library(::asin);
      case Function::acos:
        return by_library(::acos);
      case Function::atan:
        return by_library(::atan);
      case Function::erf:
        return by_library(::erf);
      case Function::abs:
        return fill([=](Index i) PNC_LAMBDA { return a[i] < zero ? -a[i] : a[i]; });
      case Function::sign:
        return fill([=](Index i) PNC_LAMBDA {
          return a[i] > zero ? one : a[i] < zero ? -one : zero;
        });
      case Function::step:
        return fill([=](Index i) PNC_LAMBDA { return a[i] > zero ? one : zero; });
    }
  }
};

}  // namespace pnc::PNC_ISA
