// The loss kernel: the mean of w |R|^2 and half its gradients in theta and v, in one pass. The
// weights of the pullback come from running R's program backward.
#pragma once

#include "cpu/mixture.hpp"
#include "cpu/pullback.hpp"
#include "cpu/residual_sweep.hpp"

namespace pnc::PNC_ISA {

// The body of any ResNet. Scratch, in vectors: the factors of kGroups lanes; the call's sums; the
// pass's.
template <class L>
class NetworkLoss {
  using V = typename L::V;
  static constexpr int kGroups = 8;
  const Call& call;
  const Seeds<L>& seeds;
  V moved;
  Run<V> run;
  V* const seconds;
  NetworkPullback<L> pass;

 public:
  using Wide = L;
  using Totals = Slope<L>;

  static Index scratch(const Call& c) {
    return kGroups * Run<V>::step_for(c.shape) + c.sums + NetworkPullback<L>::scratch(c);
  }

  NetworkLoss(const Call& c, const Passes<L>* p, const Segment& segment, V* scratch,
              const Seeds<L>& own)
      : call(c),
        seeds(own),
        run{scratch, scratch, Run<V>::step_for(c.shape)},
        seconds(scratch + kGroups * run.step),
        pass(c, *p, segment, seconds + c.sums) {}

  void forward(Index n) {
    moved = pass.forward(n, run.end);
    pass.sum_terms(seconds);
  }

  PNC_INLINE V whole() const { return pass.jet.whole(); }
  PNC_INLINE V rate() const { return moved; }
  PNC_INLINE V first(int k) const { return pass.jet.first(k); }
  PNC_INLINE V second(int sum) const { return seconds[sum]; }
  PNC_INLINE V coordinate(int k) const { return pass.jet.coordinate(k); }

  void backward(V* in_theta, V* in_v) {
    pass.backward(seeds, in_theta, false);
    if (!call.velocity) return;
    Slope<L>{call, in_v}.weigh(run.end, pass.jet.alpha, L::splat(1), seeds.of_tangent);
    if ((run.end += run.step) == seconds) finish(in_theta, in_v);
  }

  void finish(V*, V* in_v) {
    if (run.end > run.first) Slope<L>{call, in_v}.add(run);
    run.end = run.first;
  }
};

template <class L>
class MixtureLoss {
  using V = typename L::V;
  const Call& call;
  const Member<typename L::T> member;
  const Seeds<L>& seeds;
  MixturePass<L> pass;

 public:
  using Wide = L;
  using Totals = Slope<L>;

  static Index scratch(const Call& c) {
    return MixtureSlots(c.shape, c.sums, true).count +
           ceil_div(Index(c.shape.width) * c.sums, L::kCount);
  }

  MixtureLoss(const Call& c, const Passes<L>*, const Segment&, V* scratch, const Seeds<L>& own)
      : call(c), member(c, 0), seeds(own), pass(mixture_pass<L>(c, member, scratch, true)) {
    pass.keep_traces(reinterpret_cast<typename L::T*>(scratch + pass.at.count), c.sums);
  }

  void forward(Index n) {
    load_points<L>(pass.state + pass.at.x, member.x, pass.shape.dim, n, call.points);
    pass.run(true);
  }

  PNC_INLINE V whole() const { return pass.whole(); }
  PNC_INLINE V rate() const { return pass.moved; }
  PNC_INLINE V first(int k) const { return pass.first(k); }
  PNC_INLINE V second(int sum) const { return pass.state[pass.at.seconds + sum]; }
  PNC_INLINE V coordinate(int k) const { return pass.coordinate(k); }

  void backward(V* in_theta, V* in_v) {
    pass.pull_back(seeds, adding_to(in_theta, pass.shape));
    if (pass.velocity) pass.row(seeds.of_tangent, adding_to(in_v, pass.shape));
  }

  void finish(V* in_theta, V*) { pass.add_traces(in_theta); }
};

// Scratch, in vectors: each field's totals in theta and in v, as the body's Totals keep them; the
// sweep's.
template <class L, class Body>
struct LossKernel {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename Body::Wide;
  using Totals = typename Body::Totals;
  using Sweep = ResidualSweep<L, Body>;
  static constexpr bool kCommits = true;
  const Call& call;
  const Passes<L>* passes;

  void run(int threads) const {
    const std::size_t totals = 2 * call.fields * size();
    run_segments(*this, call.batch, 1024, totals + Sweep::scratch(call), threads,
                 (totals - size()) * kVectorBytes + Totals::result_bytes(call.shape));
  }

  void compute(const Segment& segment, V* totals) const {
    const Index each = size(), parts = 2 * call.fields;
    const T* const weights = Member<T>::at(call.weights, segment.member * call.points);
    Sweep sweep(call, passes, segment, totals + parts * each);
    for (Index part = 0; part < parts; ++part) Totals{call, totals + part * each}.clear();
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      const auto weight = load_weights<Wide>(weights, n, segment.end);
      Totals{call, totals}.squares() += Wide::fold(weight * sweep.forward(n));
      sweep.seed(T(0.5) * weight);
      for (int k = 0; k < call.fields; ++k)
        sweep.field(k).body.backward(totals + 2 * k * each, totals + (2 * k + 1) * each);
    }
    for (int k = 0; k < call.fields; ++k)
      sweep.field(k).body.finish(totals + 2 * k * each, totals + (2 * k + 1) * each);
    for (Index part = 0; part < parts; ++part) Totals{call, totals + part * each}.reduce();
  }

  void commit(Index b, bool first, V* totals) const {
    for (int part = 0; part < 2 * call.fields; ++part) {
      const Index row = (b * call.fields + part / 2) * call.shape.parameters();
      Totals{call, totals + part * size()}.commit(
          0, first, static_cast<T*>(call.out[1 + part % 2]) + row,
          part ? nullptr : static_cast<T*>(call.out[0]) + b);
    }
  }

 private:
  Index size() const { return Totals::size(call.shape); }
};

}  // namespace pnc::PNC_ISA
