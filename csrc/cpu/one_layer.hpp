// The kernels for a model of one tanh layer, which most default models are: jet, tangent, taylor
// and residual. They work on several lanes at once, through the channels of channels.hpp.
#pragma once

#include "cpu/neurons.hpp"
#include "cpu/passes.hpp"
#include "cpu/slope.hpp"

namespace pnc::PNC_ISA {

// Scratch: the channels' weights and the first layer times L::kRate, with its reach; and as slots,
// the call's sums, the jet's, the series', the channels, what waiting rows of J are given, and the
// neurons' tanh.
template <class L>
class OneLayer {
  static constexpr int kLanes = Neurons<L>::kLanes;

 public:
  using Wide = Abreast<L, kLanes>;

 private:
  using T = typename L::T;
  using V = typename L::V;
  using Slot = typename Wide::V;

 public:
  const Call& call;
  const Member<T> member;
  Slot* seconds;
  JetPass<Wide, 0> jet;

  static bool suits(const Call& c) {
    const Shape& s = c.shape;
    return s.depth == 1 && s.activation == Activation::tanh && (!c.order || s.linear_input());
  }

  OneLayer(const Call& c, Index b)
      : call(c),
        member(c, b),
        jet(c.shape, member.box, member.theta, nullptr, nullptr),
        channels(c),
        neurons{c.shape.width, c.shape.inputs()},
        series(without_neurons(c.shape), c.order) {
    jet.at = JetSlots(without_neurons(c.shape));
    series.move(jet.at.count);
    series.x = jet.at.x, series.input = jet.at.input, series.bumps = jet.at.bumps;
    found = series.count;
    jet.at.pulled = found + channels.first[1];
    sigma = found + channels.count() + 1 + neurons.inputs;
  }

  Index scratch() const { return numbers() + kLanes * (Index(call.sums) + sigma + neurons.width); }

  void place(V* scratch, bool again) {
    weights = reinterpret_cast<T*>(scratch);
    scaled = weights + channels.count() * channels.step();
    seconds = reinterpret_cast<Slot*>(scratch + numbers());
    jet.state = seconds + call.sums;
    waiting = {jet.state + found + channels.count(), nullptr};
    if (again) return;
    channels.weigh(member, weights);
    if (scales()) scale();
  }

  // For the residual, after place(). If F is a number times the call's one sum of second
  // derivatives, plus terms without it, the neurons' share of that sum moves from F to J v. Then
  // only their difference is right. `work` has a place for each step of F.
  void join(T* work, bool again) {
    if (!member.formula || !member.velocity || call.sums != 1 || call.order) return;
    const T factor = 2 * formula_of<L>(call).factor_of_sum(work);
    joined = call.shape.linear_input() && factor - factor == 0;
    T* const row = weights + channels.of_table[2] * channels.step();
    for (int i = 0; i < (joined && !again ? neurons.width : 0); ++i) row[i] *= factor;
  }

  // Brings `jet` and `seconds` to the points from `first`, and returns J v there.
  __attribute__((noinline)) Slot run(Index first) {
    const Shape& s = call.shape;
    Slot *const input = jet.state + jet.at.input, *const sums = jet.state + found;
    const int used = int(lesser(kLanes, ceil_div(call.points - first, L::kCount)));
    for (int g = 0; g < kLanes; ++g) {  // spare lanes repeat the last one
      V* const x = jet.state[jet.at.x].lanes + g;
      if (g < used)
        load_points<L, kLanes>(x, member.x, s.dim, first + g * L::kCount, call.points);
      else
        for (int k = 0; k < s.dim; ++k) x[k * kLanes] = x[k * kLanes - 1];
    }
    jet.enter();
    for (int n = 0; n < channels.count(); ++n) Wide::clear(sums[n]);
    activate(input);
    const int summed = call.formula ? kLanes : used;  // F must be finite at the spare lanes too
    if (joined)
      neurons.template add_channels<1, true>(channels, weights, jet.state + sigma, sums, summed);
    else if (channels.highest <= 2)
      neurons.template add_channels<2>(channels, weights, jet.state + sigma, sums, summed);
    else
      neurons.template add_channels<kMostOrder>(channels, weights, jet.state + sigma, sums, summed);

    if (channels.has_value) jet.output = sums[0];
    if (channels.has_gradient) jet.differentiate_input();
    if (call.terms) call.order ? sum_series(sums) : sum_terms(sums);
    Slot* const shifts = jet.state + jet.at.others;  // which only an envelope needs
    if (s.periodic() && channels.has_gradient)
      jet.pull_back_to_shifts(input, jet.state + jet.at.pulled, shifts);
    if (!member.velocity) return Slot{};
    Slot moved = sums[channels.head_rate] + sums[channels.bias_rate];
    for (int j = 0; j < s.inputs(); ++j) moved += sums[channels.input_rates + j] * input[j];
    for (int k = 0; k < (s.periodic() ? s.dim : 0); ++k)
      moved += member.velocity[s.shift() + k] * shifts[k];
    return jet.alpha * moved;
  }

  // Adds the rows of J there, times r, by the end of the next run() or of finish_rows(). The first
  // layer's totals lack the head as a factor.
  PNC_INLINE void add_rows(const Slot& r, V* totals) {
    const Shape& s = call.shape;
    for (int k = 0; k < (s.periodic() ? s.dim : 0); ++k)
      totals[s.shift() + k] += Wide::fold(r * jet.state[jet.at.others + k]);
    waiting.totals = totals, waiting.given[0] = r * jet.alpha;
    for (int j = 0; j < neurons.inputs; ++j) waiting.given[1 + j] = jet.state[jet.at.input + j];
  }

  void finish_rows() {
    if (waiting.totals) neurons.add_rows(waiting, jet.state + sigma);
    waiting.totals = nullptr;
  }

  // Gives them that factor, once they are numbers.
  void apply_head(T* sums) const {
    const Index w = call.shape.width, inputs = call.shape.inputs();
    const T* const head = member.theta + call.shape.head();
    for (Index i = 0; i < w; ++i) {
      const T factor = head[i];
      sums[w * inputs + i] *= factor;
      for (Index j = 0; j < inputs; ++j) sums[i * inputs + j] *= factor;
    }
  }

 private:
  const Channels<T> channels;
  const Neurons<L> neurons;
  TaylorSlots series;
  int found, sigma;  // among the slots: the channels, and the tanh
  T *weights, *scaled;
  bool joined = false;
  typename Neurons<L>::Rows waiting;

  static Shape without_neurons(Shape s) { return s.width = 0, s; }
  Index layer_size() const { return Index(neurons.width) * (neurons.inputs + 1); }
  Index numbers() const {
    return ceil_div(channels.count() * channels.step() + layer_size() + 1, L::kCount);
  }
  // Scaling the weights rounds them. The values of u must not show that: a head may cancel digits,
  // and a stored operator must give the numbers it gave.
  bool scales() const { return call.kernel == Kernel::residual; }

  // After the scaled layer comes its reach: the largest sum of the inputs' squares at which no
  // neuron can pass L::kMostScaled.
  void scale() const {
    const Index w = neurons.width, inputs = neurons.inputs;
    for (Index p = 0; p < layer_size(); p += L::kCount)
      L::store(scaled + p, L::kRate * L::load(member.theta + p, layer_size() - p),
               layer_size() - p);
    T square = 0, bias = 0;
    for (Index i = 0; i < w; ++i) {
      T own = 0;
      for (Index j = 0; j < inputs; ++j) own += scaled[i * inputs + j] * scaled[i * inputs + j];
      const T shift = scaled[w * inputs + i];
      square = own > square ? own : square, bias = shift * shift > bias ? shift * shift : bias;
    }
    const T room = L::kMostScaled - T(__builtin_sqrt(bias));
    scaled[layer_size()] = room > 0 ? room * room / (square + 1) : 0;
  }

  // A NaN may hide other points from this, but then all the residual's sums are NaN.
  PNC_INLINE bool within_reach(const Slot* input) const {
    Slot left = Wide::splat(scaled[layer_size()]);
    for (int j = 0; j < neurons.inputs; ++j) left -= input[j] * input[j];
    const V* const lanes = left.lanes;
    return L::all_positive(smaller(smaller(lanes[0], lanes[1]), smaller(lanes[2], lanes[3])));
  }

  PNC_INLINE void activate(const Slot* input) {
    Slot* const values = jet.state + sigma;
    if (!scales() || !within_reach(input)) {
      finish_rows();
      neurons.template activate<false>(member.theta, input, values);
    } else if (waiting.totals) {
      neurons.add_rows_and_activate(waiting, scaled, input, values);
      waiting.totals = nullptr;
    } else {
      neurons.template activate<true>(scaled, input, values);
    }
  }

  PNC_INLINE void sum_terms(const Slot* sums) const {
    const Slot *channel = sums + channels.of_table[2], *const rate = jet.state + jet.at.rate;
    const int d = call.shape.dim;
    const T *term = member.table, *const end = term + 4 * call.terms;
    for (int sum = 0; sum < call.sums; ++sum) {
      Slot total = channels.waves ? Slot{} : channel[sum];
      for (; !call.shape.linear_input() && term < end && int(term[0]) == sum; term += 4) {
        const int i = int(term[1]), j = int(term[2]);
        Slot own{};
        if (channels.waves) {
          channels.for_input_pairs(
              i, j, [&](int a, int b, T) PNC_LAMBDA { own += *channel++ * rate[a] * rate[b]; });
        } else {
          const Slot* const radial = channel + call.sums;
          own = rate[d + i] * (rate[j] * radial[j] + rate[d + j] * radial[d]) +
                rate[d + j] * rate[i] * radial[i];
        }
        total += term[3] * own;
      }
      seconds[sum] = total;
    }
    complete_seconds(call, jet, seconds);
  }

  PNC_INLINE void sum_series(const Slot* sums) const {
    const TaylorPass<Wide> pass{jet, series};
    const Slot* const alpha = jet.state + series.alpha;
    int next[kMostOrder + 1];
    for (int n = 0; n <= kMostOrder; ++n) next[n] = channels.of_table[n];
    for (int sum = 0; sum < call.sums; ++sum) Wide::clear(seconds[sum]);
    const Index size = 3 + call.shape.dim;
    for (const T *row = member.table, *end = row + size * call.terms; row < end; row += size) {
      const int order = int(row[1]), lowest = lowest_coefficient(call.shape, row);
      pass.envelope(row + 3, order - lowest);
      Slot total = seconds[int(row[0])];
      for (int n = lowest; n <= order; ++n) total += alpha[order - n] * sums[next[n]++];
      seconds[int(row[0])] = total;
    }
  }
};

// The kernels with a result per point.
template <class L>
struct OneLayerKernel {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename OneLayer<L>::Wide;
  static constexpr bool kCommits = false;
  const Call& call;

  void run(int threads) const {
    run_segments(*this, call.batch, 256, OneLayer<L>(call, 0).scratch(), threads);
  }

  void compute(const Segment& segment, V* scratch) const {
    OneLayer<L> layer(call, segment.member);
    layer.place(scratch, segment.again);
    const bool jet = call.kernel == Kernel::jet;
    const int dim = call.shape.dim;
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      const auto store = [&](int which, Index rows, Index row, const auto& value) PNC_LAMBDA {
        T* const out = static_cast<T*>(call.out[which]);
        Wide::store(out + (segment.member * rows + row) * call.points + n, value, segment.end - n);
      };
      const auto moved = layer.run(n);
      if (call.kernel != Kernel::taylor) store(0, 1, 0, jet ? layer.jet.whole() : moved);
      if (call.out[3]) store(3, 1, 0, moved);
      for (int k = 0; k < (call.out[1] ? dim : 0); ++k) store(1, dim, k, layer.jet.first(k));
      for (int sum = 0; sum < call.sums; ++sum)
        store(jet ? 2 : 0, call.sums, sum, layer.seconds[sum]);
    }
  }
};

// Scratch, in vectors: the slope's totals; the formula's results; the layer's.
template <class L>
struct OneLayerResidual {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename OneLayer<L>::Wide;
  static constexpr bool kCommits = true;
  const Call& call;

  void run(int threads) const {
    const std::size_t totals = Slope<L>::size(call.shape);
    const std::size_t results = call.steps * Wide::kCount / L::kCount;
    run_segments(*this, call.batch, 1024, totals + results + OneLayer<L>(call, 0).scratch(),
                 threads, totals * sizeof(T));
  }

  void compute(const Segment& segment, V* totals) const {
    const Slope<L> slope{call, totals};
    auto* const results = reinterpret_cast<typename Wide::V*>(totals + slope.size(call.shape));
    OneLayer<L> layer(call, segment.member);
    layer.place(results[call.steps].lanes, segment.again);
    layer.join(reinterpret_cast<T*>(results), segment.again);
    const Member<T>& member = layer.member;
    slope.clear();
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      auto r = layer.run(n);
      r -= member.formula ? evaluate_formula<Wide>(call, layer.jet, layer.seconds, results)
                          : Wide::load(member.target + n, call.points - n);
      const auto weighted = r * load_weights<Wide>(member.weights, n, segment.end);
      totals[call.shape.parameters()] += Wide::fold(weighted * r);
      layer.add_rows(weighted, totals);
    }
    layer.finish_rows();
    slope.reduce();
    layer.apply_head(reinterpret_cast<T*>(totals));
  }

  void commit(Index b, bool first, V* scratch) const {
    Slope<L>{call, scratch}.commit(b, first, call.out[1], call.out[0]);
  }
};

}  // namespace pnc::PNC_ISA
