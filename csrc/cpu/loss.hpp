// The loss kernel: the mean of w (Jv - F)^2 and half its gradients in theta and v, in one pass.
//
// F is a formula, and the weights of the pullback come from running that backward. A Body is the
// model's share of the work. It has
//   Wide, the lanes that it takes at a time: L, or several Abreast
//   scratch(call), and a constructor from (call, passes, segment, scratch, lane)
//   forward(n): J v - F at the points from n, through lane.evaluate()
//   backward(in_theta, in_v): adds the gradients for lane.seeds to those totals
//   finish(in_theta, in_v): adds whatever it has held back
#pragma once

#include "cpu/mixture.hpp"
#include "cpu/pullback.hpp"

namespace pnc::PNC_ISA {

// F at the lane in hand, and the weights that it gives the jet's entries.
template <class L>
struct LossLane {
  using T = typename L::T;
  using V = typename L::V;
  const Call& call;
  const Member<T> member;
  V* const results;  // of the formula's steps; their adjoints follow
  Seeds<L> seeds;
  const T* axes = nullptr;  // the points again, as [d,N], if they fill their runs of lanes

  static Index scratch(const Call& c) {
    return Index(sizeof(V) / kVectorBytes) * (2 * c.steps + c.shape.dim + c.sums);
  }

  LossLane(const Call& c, Index b, void* scratch)
      : call(c),
        member(c, b),
        results(static_cast<V*>(scratch)),
        seeds{{}, {}, results + 2 * c.steps, results + 2 * c.steps + c.shape.dim} {
    for (int k = 0; k < c.shape.dim; ++k) L::clear(seeds.of_first[k]);
  }

  template <class Jet>
  PNC_INLINE V evaluate(const Jet& jet, const V* seconds, Index n) const {
    return evaluate_formula<L>(call, member, n, jet, seconds, results);
  }
};

// Any ResNet. Scratch, in vectors: the factors of kGroups lanes; the call's sums; the pass's.
template <class L>
class NetworkLoss {
  using V = typename L::V;
  static constexpr int kGroups = 8;
  const Call& call;
  const LossLane<L>& lane;
  Run<V> run;
  V* const seconds;
  NetworkPullback<L> pass;

 public:
  using Wide = L;

  static Index scratch(const Call& c) {
    return kGroups * Run<V>::step_for(c.shape) + c.sums + NetworkPullback<L>::scratch(c);
  }

  NetworkLoss(const Call& c, const Passes<L>* p, const Segment& segment, V* scratch,
              const LossLane<L>& own)
      : call(c),
        lane(own),
        run{scratch, scratch, Run<V>::step_for(c.shape)},
        seconds(scratch + kGroups * run.step),
        pass(c, *p, segment, seconds + c.sums) {}

  V forward(Index n) {
    const V moved = pass.forward(n, run.end);
    pass.sum_terms(seconds);
    return moved - lane.evaluate(pass.jet, seconds, n);
  }

  void backward(V* in_theta, V* in_v) {
    pass.backward(lane.seeds, in_theta, false);
    if (!call.velocity) return;
    Slope<L>{call, in_v}.weigh(run.end, pass.jet.alpha, L::splat(1), lane.seeds.of_tangent);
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
  const LossLane<L>& lane;
  MixturePass<L> pass;

 public:
  using Wide = L;

  static Index scratch(const Call& c) {
    return MixtureSlots(c.shape, c.sums, true).count +
           ceil_div(Index(c.shape.width) * c.sums, L::kCount);
  }

  MixtureLoss(const Call& c, const Passes<L>*, const Segment&, V* scratch, const LossLane<L>& own)
      : lane(own), pass(mixture_pass<L>(c, own.member, scratch, true)) {
    pass.keep_traces(reinterpret_cast<typename L::T*>(scratch + pass.at.count), c.sums);
  }

  V forward(Index n) {
    load_points<L>(pass.state + pass.at.x, lane.member.x, pass.shape.dim, n, lane.call.points);
    pass.run(true);
    return pass.moved - lane.evaluate(pass, pass.state + pass.at.seconds, n);
  }

  void backward(V* in_theta, V* in_v) {
    pass.pull_back(lane.seeds, adding_to(in_theta, pass.shape));
    if (pass.velocity) pass.row(lane.seeds.of_tangent, adding_to(in_v, pass.shape));
  }

  void finish(V* in_theta, V*) { pass.add_traces(in_theta); }
};

// Scratch, in vectors: the totals in theta and in v, as Slope keeps them; the lane's; the body's.
template <class L, class Body>
struct LossKernel {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename Body::Wide;
  static constexpr bool kCommits = true;
  const Call& call;
  const Passes<L>* passes;

  void run(int threads) const {
    const std::size_t totals = Slope<L>::size(call.shape);
    const std::size_t scratch = 2 * totals + LossLane<Wide>::scratch(call) + Body::scratch(call);
    run_segments(*this, call.batch, 1024, scratch, threads, totals * (kVectorBytes + sizeof(T)));
  }

  void compute(const Segment& segment, V* scratch) const {
    const int size = Slope<L>::size(call.shape);
    const Slope<L> in_theta{call, scratch}, in_v{call, scratch + size};
    LossLane<Wide> lane(call, segment.member, scratch + 2 * size);
    Body body(call, passes, segment, scratch + 2 * size + lane.scratch(call), lane);
    const T* weights = Member<T>::at(call.weights, segment.member * call.points);
    in_theta.clear(), in_v.clear();
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      const auto r = body.forward(n), weighted = load_weights<Wide>(weights, n, segment.end) * r;
      scratch[call.shape.parameters()] += Wide::fold(weighted * r);
      lane.seeds.of_tangent = weighted;
      pull_back_formula<Wide>(call, lane.member.formula, lane.results, -weighted, lane.seeds);
      body.backward(in_theta.totals, in_v.totals);
    }
    body.finish(in_theta.totals, in_v.totals);
    in_theta.reduce(), in_v.reduce();
  }

  void commit(Index b, bool first, V* scratch) const {
    Slope<L>{call, scratch}.commit(b, first, call.out[1], call.out[0]);
    Slope<L>{call, scratch + Slope<L>::size(call.shape)}.commit(b, first, call.out[2], nullptr);
  }
};

}  // namespace pnc::PNC_ISA
