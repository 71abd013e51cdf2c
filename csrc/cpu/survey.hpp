// The survey kernel: the moments kernel at fixed times along an encoder's rollouts, in one call.
// Each member's theta then stays in the cache. It only measures, and judges nothing.
#pragma once

#include "cpu/abreast.hpp"
#include "cpu/members.hpp"
#include "cpu/moments.hpp"

namespace pnc::PNC_ISA {

template <class Body>
class SurveyKernel {
  using L = Lanes<float>;
  using V = L::V;
  using Moments = MomentsKernel<L, Body>;
  using Exact = Abreast<Lanes<double>, 4>;  // float32 may round away a term of g
  const cpu::Encoded& encoded;
  const cpu::Survey& call;
  const cpu::Members& members;
  const Passes<L>* passes;
  float* const results;
  const Panels<L> chart;
  const Index n, m, rows, apart;

  // Where each part of the scratch starts, in vectors. First is P times each row of the knots.
  struct Layout {
    Index theta;    // [2,m]: and the velocity
    Index scalars;  // the time, and then the member's values
    Index initial;  // g at the points of the first probe
    Index work;     // of g's program, and then of the moments
    Index end;
  } at;

  // What g reads, at the points from `first`.
  struct Initial {
    const cpu::Survey& call;
    const double* values;
    Index first;

    PNC_INLINE Exact::V read(Operation operation, int a, int) const {
      if (operation == Operation::scalar) return Exact::splat(values[a - 1]);
      return Exact::load(call.axes + a * call.probes[0].call.points + first);
    }
  };

 public:
  SurveyKernel(const cpu::Encoded& e, const cpu::Survey& c, const cpu::Members& given,
               const Passes<L>* p, float* out)
      : encoded(e),
        call(c),
        members(given),
        passes(p),
        results(out),
        chart(EncodedMatrices<L>{e}.moves()),
        n(e.field.outputs),
        m(e.jet.shape.parameters()),
        rows(2 * (e.field.steps + 1)),
        apart(ceil_div(m, L::kCount) * L::kCount) {
    Index work = c.steps * Index(sizeof(Exact::V) / kVectorBytes);
    for (Index k = 0; k < c.count; ++k) {
      Call moving = c.probes[k].call;
      moving.velocity = this;  // a body's scratch depends on whether there is one
      work = greater(work, Moments{moving, p}.scratch());
    }
    at.theta = rows * apart / L::kCount;
    at.scalars = at.theta + 2 * apart / L::kCount;
    at.initial = at.scalars + ceil_div(1 + e.values, L::kCount);
    at.work = at.initial + ceil_div(c.probes[0].call.points, L::kCount);
    at.end = at.work + work;
  }

  void run(int threads) const {
    run_groups<V>(members.batch, at.end, threads, [&](Index first, int count, bool, V* scratch) {
      for (Index b = first; b < first + count; ++b) examine(b, scratch);
    });
  }

 private:
  static float* numbers(V* vectors) { return reinterpret_cast<float*>(vectors); }

  void examine(Index b, V* scratch) const {
    const double* const values = members.values + b * encoded.values;
    const float* const knots = static_cast<const float*>(members.knots) + b * rows * n;
    const float* const anchor = static_cast<const float*>(encoded.chart) + n * m;
    float *const theta = numbers(scratch + at.theta), *const scalars =
                                                          numbers(scratch + at.scalars);
    chart.multiply(int(rows), knots, n, numbers(scratch), apart, false);
    for (int k = 0; k < encoded.values; ++k) scalars[1 + k] = float(values[k]);
    float* out = results + b * call.results;
    *out++ = evaluate_initial(values, scratch);
    for (const cpu::Probe* probe = call.probes; probe < call.probes + call.count; ++probe) {
      Call own = probe->call;
      add_blend<L>(probe->state, numbers(scratch), apart, anchor, theta, m);
      if (probe->moves)
        add_blend<L>(probe->rate, numbers(scratch), apart, nullptr, theta + apart, m);
      scalars[0] = float(probe->time);
      own.theta = theta, own.velocity = probe->moves ? theta + apart : nullptr;
      own.scalars = scalars, own.target = scratch + at.initial, own.out[0] = out;
      const Moments kernel{own, passes};
      kernel.compute({0, 0, own.points, false}, scratch + at.work);
      kernel.commit(0, true, scratch + at.work);
      out += 2 * own.groups + 1;
    }
  }

  // Writes g, and returns the sum of its squares.
  __attribute__((noinline)) float evaluate_initial(const double* values, V* scratch) const {
    typedef float Half __attribute__((vector_size(kVectorBytes / 2)));
    const Bytecode<Exact> program(call.initial, call.steps);
    Half *to = reinterpret_cast<Half*>(scratch + at.initial), squares{};
    for (Index first = 0; first < call.probes[0].call.points; first += Exact::kCount) {
      const auto g = program.evaluate(Initial{call, values, first},
                                      reinterpret_cast<Exact::V*>(scratch + at.work));
      for (const auto& lane : g.lanes) {
        const Half rounded = __builtin_convertvector(lane, Half);
        __builtin_memcpy(to++, &rounded, sizeof rounded);
        squares += rounded * rounded;
      }
    }
    float total = 0;
    for (int i = 0; i < L::kCount / 2; ++i) total += squares[i];
    return total;
  }
};

}  // namespace pnc::PNC_ISA
