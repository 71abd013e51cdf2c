// The kernels for a model of one tanh layer, which most default models are: jet, tangent, taylor
// and residual. They work on several lanes at once, through the channels of channels.hpp.
#pragma once

#include "cpu/channels.hpp"
#include "cpu/passes.hpp"
#include "cpu/products.hpp"
#include "cpu/slope.hpp"

namespace pnc::PNC_ISA {

// Scratch, in vectors: the channels' weights; the call's sums; and for each lane, its slots, its
// channels and the neurons' tanh.
template <class L>
class OneLayer {
  using T = typename L::T;
  using V = typename L::V;

 public:
  static constexpr int kLanes = 4;
  const Call& call;
  const Member<T> member;
  V* seconds;  // at the lane in hand
  JetPass<L, 0> jet;

  static bool suits(const Call& c) {
    const Shape& s = c.shape;
    return s.depth == 1 && s.activation == Activation::tanh && (!c.order || s.linear_input());
  }

  OneLayer(const Call& c, Index b)
      : call(c),
        member(c, b),
        jet(c.shape, member.box, member.theta, nullptr, nullptr),
        channels(c),
        series(without_neurons(c.shape), c.order) {
    jet.at = JetSlots(without_neurons(c.shape));
    series.move(jet.at.count);
    series.x = jet.at.x, series.input = jet.at.input, series.bumps = jet.at.bumps;
    found = series.count;
    jet.at.pulled = found + channels.first[1];
    sigma = found + channels.count();
    step = (sigma + c.shape.width) | 1;
    for (top = kMostOrder; top && channels.first[top] == channels.count();) --top;
  }

  Index scratch() const { return weights_size() + call.sums + kLanes * step; }

  void place(V* scratch, bool again) {
    weights = reinterpret_cast<T*>(scratch);
    seconds = scratch + weights_size();
    lanes = seconds + call.sums;
    if (!again) channels.weigh(member, weights);
  }

  // Sums the channels at the points from `first`. Returns how many lanes have any.
  __attribute__((noinline)) int run(Index first) {
    const int used = int(lesser(kLanes, ceil_div(call.points - first, L::kCount)));
    for (int g = 0; g < kLanes; ++g) {
      jet.state = lanes + g * step;
      PNC_UNROLL_FEW
      for (int n = found; n < sigma; ++n) L::clear(jet.state[n]);
      if (g >= used) {
        for (int j = 0; j < call.shape.inputs(); ++j) jet.state[jet.at.input + j] = V{};
        continue;
      }
      load_points<L>(jet.state + jet.at.x, member.x, call.shape.dim, first + g * L::kCount,
                     call.points);
      jet.enter();
      alphas[g] = jet.alpha;
    }
    activate();
    add_channels(used);
    return used;
  }

  // Turns `jet` and `seconds` to lane g, and returns J v there.
  __attribute__((noinline)) V turn_to(int g) {
    const V* const sums = (jet.state = lanes + g * step) + found;
    jet.alpha = alphas[g];
    if (channels.has_value) jet.output = sums[0];
    if (channels.has_gradient) jet.differentiate_input();
    if (call.terms) call.order ? sum_series(sums) : sum_terms(sums);
    const Shape& s = call.shape;
    V* const shifts = jet.state + jet.at.others;  // which only an envelope needs
    if (s.periodic() && channels.has_gradient)
      jet.pull_back_to_shifts(jet.state + jet.at.input, jet.state + jet.at.pulled, shifts);
    if (!member.velocity) return V{};
    V moved = sums[channels.head_rate] + sums[channels.bias_rate];
    for (int j = 0; j < s.inputs(); ++j)
      moved += sums[channels.bias_rate + 1 + j] * jet.state[jet.at.input + j];
    for (int k = 0; k < (s.periodic() ? s.dim : 0); ++k)
      moved += member.velocity[s.shift() + k] * shifts[k];
    return jet.alpha * moved;
  }

  // Multiplies the rows of J at the lane in hand by r, and adds their part for the shifts.
  PNC_INLINE V weigh(V r, V* totals) const {
    const Shape& s = call.shape;
    const V factor = r * jet.alpha;
    for (int j = 0; j < s.inputs(); ++j) jet.state[jet.at.input + j] *= factor;
    for (int k = 0; k < (s.periodic() ? s.dim : 0); ++k)
      totals[s.shift() + k] += r * jet.state[jet.at.others + k];
    return factor;
  }

  // Adds the rest, given what weigh() returned. The first layer's totals lack the head as a factor.
  __attribute__((noinline)) void add_rows(const V (&factors)[kLanes], V* totals) const {
    const Index w = call.shape.width, inputs = call.shape.inputs(), apart = step;
    const V *const input = lanes + jet.at.input, *const values = lanes + sigma;
    in_parts<kRegisters / 8>(int(w), [&](Index i, auto part) PNC_LAMBDA {
      constexpr int rows = part;
      V gain[rows][kLanes];
      const auto add = [&](V* total, Index row_step, const V* right, Index lane_step) PNC_LAMBDA {
        V sum[rows];
        PNC_UNROLL
        for (int r = 0; r < rows; ++r) sum[r] = total[r * row_step];
        PNC_UNROLL
        for (int g = 0; g < kLanes; ++g) {
          const V factor = right[g * lane_step];
          PNC_UNROLL
          for (int r = 0; r < rows; ++r) L::accumulate(sum[r], gain[r][g], factor);
        }
        PNC_UNROLL
        for (int r = 0; r < rows; ++r) total[r * row_step] = sum[r];
      };
      PNC_UNROLL
      for (int n = 0; n < rows * kLanes; ++n)
        gain[n % rows][n / rows] = values[n / rows * apart + i + n % rows];
      add(totals + w * (inputs + 1) + i, 1, factors, 1);
      PNC_UNROLL
      for (int n = 0; n < rows * kLanes; ++n) {
        V& own = gain[n % rows][n / rows];
        own = T(1) - own * own;
      }
      add(totals + w * inputs + i, 1, factors, 1);
      for (Index j = 0; j < inputs; ++j) add(totals + i * inputs + j, inputs, input + j, apart);
    });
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
  // A block of so many neurons, at so many lanes, fills the registers.
  static constexpr int kBlock = kRegisters == 32 ? 4 : 6, kAbreast = kRegisters / 8;
  const Channels<T> channels;
  TaylorSlots series;
  int found, sigma, step;  // among a lane's slots: its channels; its tanh; and their number
  int top;                 // the highest order
  T* weights;
  V* lanes;
  V alphas[kLanes];

  static Shape without_neurons(Shape s) { return s.width = 0, s; }
  Index weights_size() const { return ceil_div(channels.count() * channels.step(), L::kCount); }

  // Writes the neurons' tanh. One tanh is a chain of operations too long for the processor to
  // overlap enough of them. So each turn of the loop does one stage for each of four neurons.
  __attribute__((noinline)) void activate() const {
    const Index inputs = call.shape.inputs(), apart = step, last = call.shape.width - 1;
    const T *const matrix = member.theta, *const bias = matrix + call.shape.width * inputs;
    for (V* lane = lanes; lane < lanes + kLanes * apart; lane += kAbreast * apart) {
      const V *const input = lane + jet.at.input, *const end = input + inputs;
      V pre[kAbreast], *const values = lane + sigma;
      typename L::Reduced parts[kAbreast];
      typename L::Fraction fractions[kAbreast];
      const auto combine = [&](Index i) PNC_LAMBDA {
        const T* entry = matrix + i * inputs;
        PNC_UNROLL
        for (int g = 0; g < kAbreast; ++g) pre[g] = bias[i] + *entry * input[g * apart];
        for (const V* in = input + 1; ++entry, in < end; ++in) {
          PNC_UNROLL
          for (int g = 0; g < kAbreast; ++g) pre[g] += *entry * in[g * apart];
        }
      };
      const auto reduce = [&]() PNC_LAMBDA {
        PNC_UNROLL
        for (int g = 0; g < kAbreast; ++g) parts[g] = L::reduced(pre[g]);
      };
      const auto expand = [&]() PNC_LAMBDA {
        PNC_UNROLL
        for (int g = 0; g < kAbreast; ++g) fractions[g] = parts[g].fraction(parts[g].sum());
      };
      const auto divide = [&](Index i) PNC_LAMBDA {
        PNC_UNROLL
        for (int g = 0; g < kAbreast; ++g) values[g * apart + i] = fractions[g].value();
      };
      // With fewer than three neurons, the first one also fills the stages ahead of it.
      const Index first = lesser(0, last - 2);
      combine(0);
      reduce(), combine(greater(first + 1, 0));
      expand(), reduce(), combine(first + 2);
      for (Index i = 3; i <= last; ++i) divide(i - 3), expand(), reduce(), combine(i);
      divide(greater(last - 2, 0)), expand(), reduce();
      divide(greater(last - 1, 0)), expand();
      divide(last);
    }
  }

  // Adds them to the channels. Each order's functions stay in registers.
  __attribute__((noinline)) void add_channels(int used) const {
    const Index apart = step, row_step = channels.step(), to_values = sigma - found;
    const int highest = top, *const ends = channels.first + 1;
    for (V* lane = lanes + found; lane < lanes + used * apart; lane += kAbreast * apart)
      in_parts<kBlock>(call.shape.width, [&](int i, auto part) PNC_LAMBDA {
        constexpr int count = part * kAbreast;
        const V* const values = lane + to_values + i;
        const T* row = weights + i;
        V f[count], *sum = lane;
        PNC_UNROLL
        for (int order = 0; order <= kMostOrder; ++order) {
          if (order > highest) break;
          PNC_UNROLL
          for (int n = 0; n < count; ++n) {
            const V s = order == 1 ? f[n] : values[n % kAbreast * apart + n / kAbreast];
            const V g = T(1) - s * s;
            f[n] = !order       ? s
                   : order == 2 ? s * f[n]
                                : tanh_factor<T>(order, g, order % 2 ? g : s * g);
          }
          for (V* const end = lane + ends[order]; sum < end; ++sum, row += row_step) {
            V own[kAbreast];
            PNC_UNROLL
            for (int g = 0; g < kAbreast; ++g) own[g] = sum[g * apart];
            PNC_UNROLL
            for (int n = 0; n < count; ++n)
              L::accumulate(own[n % kAbreast], L::splat(row[n / kAbreast]), f[n]);
            PNC_UNROLL
            for (int g = 0; g < kAbreast; ++g) sum[g * apart] = own[g];
          }
          asm("" ::: "memory");  // else the compiler would keep all of s and g, and spill
        }
      });
  }

  PNC_INLINE void sum_terms(const V* sums) const {
    const V *channel = sums + channels.of_table[2], *const rate = jet.state + jet.at.rate;
    const int d = call.shape.dim;
    const T *term = member.table, *const end = term + 4 * call.terms;
    for (int sum = 0; sum < call.sums; ++sum) {
      V total = channels.waves ? V{} : channel[sum];
      for (; !call.shape.linear_input() && term < end && int(term[0]) == sum; term += 4) {
        const int i = int(term[1]), j = int(term[2]);
        V own{};
        if (channels.waves) {
          channels.for_input_pairs(
              i, j, [&](int a, int b, T) PNC_LAMBDA { own += *channel++ * rate[a] * rate[b]; });
        } else {
          const V* const radial = channel + call.sums;
          own = rate[d + i] * (rate[j] * radial[j] + rate[d + j] * radial[d]) +
                rate[d + j] * rate[i] * radial[i];
        }
        total += term[3] * own;
      }
      seconds[sum] = total;
    }
    complete_seconds(call, jet, seconds);
  }

  PNC_INLINE void sum_series(const V* sums) const {
    const TaylorPass<L> pass{jet, series};
    const V* const alpha = jet.state + series.alpha;
    int next[kMostOrder + 1];
    for (int n = 0; n <= kMostOrder; ++n) next[n] = channels.of_table[n];
    for (int sum = 0; sum < call.sums; ++sum) L::clear(seconds[sum]);
    const Index size = 3 + call.shape.dim;
    for (const T *row = member.table, *end = row + size * call.terms; row < end; row += size) {
      const int order = int(row[1]), lowest = lowest_coefficient(call.shape, row);
      pass.envelope(row + 3, order - lowest);
      V total = seconds[int(row[0])];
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
    for (Index n = segment.begin; n < segment.end;)
      for (int g = 0, lanes = layer.run(n); g < lanes; ++g, n += L::kCount) {
        const auto store = [&](int which, Index rows, Index row, V value) PNC_LAMBDA {
          T* const out = static_cast<T*>(call.out[which]);
          L::store(out + (segment.member * rows + row) * call.points + n, value, segment.end - n);
        };
        const V moved = layer.turn_to(g);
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
  static constexpr bool kCommits = true;
  const Call& call;

  void run(int threads) const {
    const std::size_t totals = Slope<L>::size(call.shape);
    run_segments(*this, call.batch, 1024, totals + call.steps + OneLayer<L>(call, 0).scratch(),
                 threads, totals * sizeof(T));
  }

  void compute(const Segment& segment, V* totals) const {
    const Slope<L> slope{call, totals};
    V* const results = totals + slope.size(call.shape);
    OneLayer<L> layer(call, segment.member);
    layer.place(results + call.steps, segment.again);
    const Member<T>& member = layer.member;
    slope.clear();
    for (Index n = segment.begin; n < segment.end;) {
      V factors[OneLayer<L>::kLanes] = {};
      for (int g = 0, lanes = layer.run(n); g < lanes; ++g, n += L::kCount) {
        V r = layer.turn_to(g);
        r -= member.formula
                 ? evaluate_formula<L>(call, member, n, layer.jet, layer.seconds, results)
                 : L::load(member.target + n, call.points - n);
        const V weighted = r * load_weights<L>(member.weights, n, segment.end);
        totals[call.shape.parameters()] += weighted * r;
        factors[g] = layer.weigh(weighted, totals);
      }
      layer.add_rows(factors, totals);
    }
    slope.reduce();
    layer.apply_head(reinterpret_cast<T*>(totals));
  }

  void commit(Index b, bool first, V* scratch) const {
    Slope<L>{call, scratch}.commit(b, first, call.out[1], call.out[0]);
  }
};

}  // namespace pnc::PNC_ISA
