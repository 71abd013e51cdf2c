// The pullback kernel: the gradient of a weighted sum of the jet's entries, in theta and in x.
#pragma once

#include "cpu/formula.hpp"
#include "cpu/passes.hpp"
#include "cpu/slope.hpp"
#include "cpu/term_sweeps.hpp"

namespace pnc::PNC_ISA {

template <class V>
struct LaneOuter {
  V* totals;

  PNC_INLINE void add(int offset, int rows, int columns, int row_step, const V* __restrict left,
                      const V* __restrict right) const {
    V* __restrict row = totals + offset;
    if (columns == 1) {
      PNC_UNROLL_FEW
      for (int i = 0; i < rows; ++i) row[i * row_step] += left[i] * *right;
      return;
    }
    for (int i = 0; i < rows; ++i, row += row_step) {
      const V factor = left[i];
      PNC_UNROLL_FEW
      for (int j = 0; j < columns; ++j) row[j] += factor * right[j];
    }
  }

  __attribute__((noinline)) void add_two(int offset, int rows, Index columns, const V* left,
                                         const V* right, const V* other_left,
                                         const V* other_right) const {
    in_parts<4>(rows, [&](int i, auto part) PNC_LAMBDA {
      constexpr int size = part;
      V first[size], second[size], *total = totals + offset + i * columns;
      PNC_UNROLL
      for (int r = 0; r < size; ++r) first[r] = left[i + r], second[r] = other_left[i + r];
      for (Index j = 0; j < columns; ++j, ++total) {
        const V a = right[j], b = other_right[j];
        PNC_UNROLL
        for (int r = 0; r < size; ++r)
          total[r * columns] = total[r * columns] + first[r] * a + second[r] * b;
      }
    });
  }
};

// One member's pass, on the sweeps of a jet. Scratch, in vectors: the member's; the pass's slots,
// which the jet shares; the terms'.
template <class L>
class NetworkPullback {
  using T = typename L::T;
  using V = typename L::V;
  const Call& call;
  const Passes<L>& passes;
  const Staged<L> member;
  PullbackPass<L, Seeds<L>, LaneOuter<V>> pass;
  const TermSweeps<L> terms;
  V moved;

 public:
  JetPass<L, 0> jet;

  static Index scratch(const Call& c) {
    return Staged<L>::scratch(c) + PullbackSlots(c.shape).count + TermSweeps<L>::scratch(c);
  }

  NetworkPullback(const Call& c, const Passes<L>& p, const Segment& segment, V* scratch)
      : call(c),
        passes(p),
        member(c, segment, scratch),
        pass{{c.shape, member.box, member.theta, member.forward, scratch + Staged<L>::scratch(c)},
             PullbackSlots(c.shape),
             Member<T>(c, segment.member).velocity,
             member.velocity,
             member.table,
             c.terms,
             {},
             {},
             {},
             {}},
        terms(c, pass.state + pass.at.count),
        jet(c.shape, member.box, member.theta, member.forward, pass.state) {
    const PullbackSlots& at = pass.at;
    jet.at.x = at.x, jet.at.pulled = at.pulled, jet.at.rate = at.rate, jet.at.bumps = at.bumps;
    jet.at.others = at.others, jet.at.slope = at.slope, jet.at.curve = at.curve;
    jet.at.work = at.adjoint;
  }

  // At the points from n. It keeps J's factors there, and returns J v.
  __attribute__((noinline)) V forward(Index n, V* factors) {
    const Shape shape = call.shape;
    keep_factors(jet, factors);
    pass.at.input = jet.at.input, pass.at.z = jet.at.z, pass.at.delta = jet.at.delta;
    load_points<L>(jet.state + jet.at.x, member.x, shape.dim, n, call.points);
    passes.run(jet, true, false);
    const PullbackSlots at = pass.at;
    V *const first = pass.state, *const last = first + shape.depth * shape.width;
    PNC_UNROLL_FEW
    for (V* neuron = first; neuron < last; ++neuron) neuron[at.sigma] = neuron[at.curve];
    passes.run(jet, false, true);
    complete_factors(jet, factors);
    const T bend = shape.activation == Activation::tanh ? -2 : 0;
    PNC_UNROLL_FEW
    for (V* neuron = first; neuron < last; ++neuron)
      neuron[at.curve] *= bend, neuron[at.squares] = neuron[at.push] = V{};
    pass.differentiate_input();
    terms.push(pass);
    V rate = moved = pass.sweep_velocity();
    for (int k = 0; k < (shape.periodic() && member.velocity ? shape.dim : 0); ++k)
      rate += member.velocity[shape.shift() + k] * factors[FactorSlots(shape).shift + k];
    return jet.alpha * rate;
  }

  // Then writes the call's sums of second derivatives.
  void sum_terms(V* seconds) const {
    terms.gather(pass, seconds, call.sums);
    complete_seconds(call, jet, seconds);
  }

  // Then adds the gradient in theta to the totals. If `in_x`, it returns that in x.
  __attribute__((noinline)) const V* backward(const Seeds<L>& seeds, V* totals, bool in_x) {
    pass.weights = seeds, pass.outer.totals = totals, pass.output = jet.output;
    pass.pull(in_x, [&](bool to_input) PNC_LAMBDA {
      terms.pull(pass, totals, to_input);
      return moved;
    });
    return pass.state + pass.at.pulled_x;
  }
};

template <class L>
class NetworkBody {
  using V = typename L::V;
  V* const factors;
  NetworkPullback<L> pass;
  const Seeds<L>& seeds;

 public:
  using Wide = L;
  using Totals = Slope<L>;

  static Index scratch(const Call& c) {
    return FactorSlots(c.shape).count + NetworkPullback<L>::scratch(c);
  }

  NetworkBody(const Call& c, const Passes<L>* passes, const Segment& segment, V* scratch,
              const Seeds<L>& own)
      : factors(scratch),
        pass(c, *passes, segment, scratch + FactorSlots(c.shape).count),
        seeds(own) {}

  const V* pull_back(Index n, V* totals, bool in_x) {
    pass.forward(n, factors);
    return pass.backward(seeds, totals, in_x);
  }

  void finish(V*, V*) {}
};

// A Body is the model's share of the work, with Wide, Totals, scratch() and a constructor as in
// residual_sweep.hpp. Its pull_back() adds the gradient in theta at the points from n to the
// totals, and returns that in x.
//
// Scratch, in vectors: the totals; the seeds; the body's.
template <class L, class Body>
struct PullbackKernel {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename Body::Wide;
  using Totals = typename Body::Totals;
  static constexpr bool kCommits = true;
  const Call& call;
  const Passes<L>* passes;

  void run(int threads) const {
    const Index scratch =
        Totals::size(call.shape) + Seeds<Wide>::scratch(call) + Body::scratch(call);
    run_segments(*this, call.batch, 512, scratch, threads, Totals::result_bytes(call.shape));
  }

  void compute(const Segment& segment, V* scratch) const {
    const Totals totals{call, scratch};
    const int dim = call.shape.dim;
    V* const rest = scratch + Totals::size(call.shape);
    Seeds<Wide> seeds(call, rest);
    Body body(call, passes, segment, rest + seeds.scratch(call), seeds);
    T* const in_x = static_cast<T*>(call.out[2]);
    totals.clear();
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      const Index left = segment.end - n;
      const Cotangents<T, typename Wide::V, LoadSome<Wide>> given(call, segment.member, n, {left});
      for (int k = 0; k < dim; ++k) seeds.of_first[k] = given.first(k);
      for (int sum = 0; sum < call.sums; ++sum) seeds.of_second[sum] = given.second(sum);
      seeds.of_value = given.value(), seeds.of_tangent = given.tangent();
      const auto* const pulled = body.pull_back(n, scratch, in_x);
      for (int k = 0; k < (in_x ? dim : 0); ++k)
        Wide::store(in_x + (segment.member * dim + k) * call.points + n, pulled[k], left);
    }
    body.finish(scratch, nullptr);
    totals.reduce();
  }

  void commit(Index b, bool first, V* scratch) const {
    Totals{call, scratch}.commit(b, first, call.out[1], nullptr);
  }
};

}  // namespace pnc::PNC_ISA
