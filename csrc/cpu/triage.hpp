// The triage kernel. pyncontrol/_online/estimate.py has the same bound for any problem, and a test
// compares the two.
#pragma once

#include "cpu/expression.hpp"
#include "cpu/members.hpp"
#include "cpu/squares.hpp"

namespace pnc::PNC_ISA {

template <class Body>
class TriageKernel {
  using L = Lanes<float>;
  using Squares = SquaresKernel<L, Body>;
  using V = L::V;
  const cpu::Encoded& encoded;
  const cpu::Triage& call;
  const cpu::Members& members;
  const Passes<L>* passes;
  double* figures;  // [B,kFigures]
  const Panels<L> chart;
  const Index n, m, rows, bands, sums;

  // Where each part of the scratch starts, in vectors. First is P times each row of the knots,
  // [rows,m].
  struct Layout {
    Index theta;    // [2,m]: and the velocity
    Index target;   // g, or the given parts of F
    Index results;  // [1+2I,sums]: of the misfit and at each node
    Index work;     // of the expressions, and then of the squares
    Index end;
  } at;

 public:
  TriageKernel(const cpu::Encoded& e, const cpu::Triage& c, const cpu::Members& given,
               const Passes<L>* p, double* out)
      : encoded(e),
        call(c),
        members(given),
        passes(p),
        figures(out),
        chart(EncodedMatrices<L>{e}.moves()),
        n(e.field.outputs),
        m(e.jet.shape.parameters()),
        rows(2 * (e.field.steps + 1)),
        bands(c.residual.groups),
        sums(2 * bands + 1) {
    const auto vectors = [](Index count) { return ceil_div(count, L::kCount); };
    Call moving = c.residual;
    moving.velocity = this;  // a body's scratch depends on whether there is one
    at.theta = rows * vectors(m);
    at.target = at.theta + 2 * vectors(m);
    at.results = at.target + vectors(greater(c.misfit.points, c.given.results * c.residual.points));
    at.work = at.results + vectors((1 + 2 * c.intervals) * sums);
    at.end =
        at.work + greater(greater(Evaluator::scratch(c.initial, c.misfit.points),
                                  Evaluator::scratch(c.given, c.residual.points)),
                          greater(Squares{c.misfit, p}.scratch(), Squares{moving, p}.scratch()));
  }

  void run(int threads) const {
    run_groups<V>(members.batch, at.end, threads, [&](auto... group) { compute(group...); });
  }

  void compute(Index first, int count, bool, V* scratch) const {
    for (Index b = first; b < first + count; ++b) examine(b, scratch);
  }

 private:
  Index apart() const { return ceil_div(m, L::kCount) * L::kCount; }
  static float* numbers(V* vectors) { return reinterpret_cast<float*>(vectors); }
  static double larger(double a, double b) { return a >= b || a != a ? a : b; }  // keeps a NaN

  void examine(Index b, V* scratch) const {
    const double* const values = members.values + b * encoded.values;
    const float* const knots = static_cast<const float*>(members.knots) + b * rows * n;
    float *const target = numbers(scratch + at.target), *const results =
                                                            numbers(scratch + at.results);
    chart.multiply(int(rows), knots, n, numbers(scratch), apart(), false);

    Evaluator(call.initial, call.misfit.points, scratch + at.work).run(values, 0, target);
    const double norm = root_mean_square(target, call.misfit.points);
    measure(call.misfit, 0, call.blends, false, scratch, results);
    for (int node = 0; node < 2 * call.intervals; ++node) {
      if (call.given.results)
        Evaluator(call.given, call.residual.points, scratch + at.work).run(values, node, target);
      measure(call.residual, node, call.blends + call.times + 2 * node, true, scratch,
              results + (1 + node) * sums);
    }

    double worst = 0;
    for (int time = norm == 0; time < call.times; ++time) {  // 0 has no relative error
      float size[3];
      measure(call.size, 0, call.blends + time, false, scratch, size);
      const double own = __builtin_sqrt(size[0] / double(call.size.points));
      worst = larger(worst, bound(results, time) / own + 0 * own);
    }
    const double missed = cautious(total(results), total(results + bands), call.misfit.points);
    double* const out = figures + b * cpu::Triage::kFigures;
    out[0] = (norm == 0 ? 0 * missed : missed / norm) + 0 * norm;
    out[1] = distance(knots, values + encoded.values - call.mu);
    out[2] = worst;
    for (int k = 0; k < call.kFigures; ++k) out[k] /= call.limits[k];
  }

  // Writes the sums of that squares call on one of its sets, at the state of the first blend. If it
  // `moves`, the second one gives the velocity.
  void measure(Call squares, Index set, const cpu::Blend* blends, bool moves, V* scratch,
               float* out) const {
    float *const theta = numbers(scratch + at.theta), *const velocity = theta + apart();
    const float* const rows = numbers(scratch);
    add_blend<L>(blends[0], rows, apart(), static_cast<const float*>(encoded.chart) + n * m, theta,
                 m);
    if (moves) add_blend<L>(blends[1], rows, apart(), nullptr, velocity, m);
    const Index size = squares.points * squares.shape.dim;
    const float* const x = static_cast<const float*>(squares.x) + 2 * set * size;
    squares.theta = theta, squares.velocity = moves ? velocity : nullptr;
    squares.x = x, squares.target = scratch + at.target, squares.out[0] = out;
    const Squares kernel{squares, passes, x + size};
    kernel.compute({0, 0, squares.points, false}, scratch + at.work);
    kernel.commit(0, true, scratch + at.work);
  }

  static double root_mean_square(const float* values, Index count) {
    V squares{};
    for (Index i = 0; i < count; i += L::kCount)
      squares += L::load(values + i) * L::load(values + i);
    return __builtin_sqrt(sum(squares) / double(count));
  }

  static double sum(V v) {
    double all = 0;
    for (int i = 0; i < L::kCount; ++i) all += v[i];
    return all;
  }

  double total(const float* by_band) const {
    double all = 0;
    for (Index band = 0; band < bands; ++band) all += by_band[band];
    return all;
  }

  // A root mean square, raised by its own sampling error.
  double cautious(double squares, double fourths, double count) const {
    const double mean = squares / count, variance = larger(fourths / count - mean * mean, 0);
    return __builtin_sqrt(mean + call.standard_errors * __builtin_sqrt(variance / (count - 1)));
  }

  double bound(const float* results, int time) const {
    const double* span = call.spans + time * (call.intervals + 1) * 2;
    const auto on_band = [&](const float* found, const double* counts) {
      const Index band = Index(span[1]);
      return cautious(found[band], found[bands + band], counts[band]);
    };
    double error = on_band(results, call.counts);
    for (int interval = 0; interval < call.intervals && (span += 2)[0] > 0; ++interval) {
      double rate = 0, square = 0;
      for (int node = 2 * interval; node < 2 * interval + 2; ++node) {
        const float* const found = results + (1 + node) * sums;
        const double own = on_band(found, call.counts + bands),
                     share = found[2 * bands] / total(found);
        rate += share > 0 ? share / 2 : 0, square += own * own / 2;
      }
      if (call.growth_rate == call.growth_rate) rate = call.growth_rate;
      const double grown = __builtin_expm1(rate * span[0]);
      error += grown * error + (rate ? grown / rate : span[0]) * __builtin_sqrt(square);
    }
    return error;
  }

  double distance(const float* knots, const double* mu) const {
    const double *const centre = call.region, *const rate = centre + n + call.mu;
    const auto square = [=](double value, Index j) {
      return (value - centre[j]) * rate[j] * ((value - centre[j]) * rate[j]);
    };
    double farthest = 0;
    for (Index row = 0; row < rows; row += 2) {
      double own = 0;
      for (Index j = 0; j < n; ++j) own += square(knots[row * n + j], j);
      farthest = larger(farthest, own);
    }
    for (int j = 0; j < call.mu; ++j) farthest += square(mu[j], n + j);
    return __builtin_sqrt(farthest);
  }
};

}  // namespace pnc::PNC_ISA
