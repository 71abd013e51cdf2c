// The loss kernel's body for one tanh layer on all of space, the model that an encoder trains.
//
// Neuron i has pre = W.xi + omega q + b, where q is the mean square of the inputs xi. If F reads
// one sum of c_k u_kk, let kappa_k = c_k (d xi_k / d x_k)^2. Then
//   Q = sum_k kappa_k (d pre / d xi_k)^2 = A + (4/d) omega W.eta + omega^2 D,
// with A = sum kappa W^2, eta = kappa xi and D = (2/d)^2 xi.eta. So the sum takes one product with
// W, and not a sweep for each axis; and so does its gradient. If kappa is the same on all axes,
// W.xi serves as that product.
//
// One lane's work is a long chain in which each step waits for the last. So each stage is done for
// a run of lanes: the network before the run's first formula, and the gradient after its last.
#pragma once

#include "cpu/abreast.hpp"
#include "cpu/loss.hpp"

namespace pnc::PNC_ISA {

template <class L>
class ShallowLoss {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr int kLanes = 8, kAbreast = kVectorBytes == 64 ? 2 : 4;  // in a run; in a formula

 public:
  using Wide = Abreast<L, kAbreast>;

 private:
  // Where each quantity starts among a lane's slots.
  struct Slots {
    // q, D, u, J v, F's sum, and d N / d q; then the weights of the last four.
    enum {
      square,
      spread,
      value,
      rate,
      second,
      radial,
      of_value,
      of_rate,
      of_second,
      of_radial,
      x
    };
    int input, eta, pulled, direction;  // by axis: xi; eta; d N / d xi, and its weight
    // By neuron: sigma, d N / d pre, W.xi, W.eta, d pre along v, and W.direction. The gradient
    // overwrites the third to fifth with their weights.
    int sigma, delta, inner, across, moved, along, step;

    explicit Slots(const Shape& s) {
      const int d = s.dim, w = s.width;
      input = x + d, eta = input + d, pulled = eta + d, direction = pulled + d;
      sigma = direction + d, delta = sigma + w, inner = delta + w, across = inner + w;
      moved = across + w, along = moved + w, step = (along + w) | 1;
    }
  };

  const Call& call;
  const LossLane<Wide>& lane;
  const Index d, w, last;  // the last is where the segment's points end
  const T *const theta, *const velocity, *const box;
  Slots at;
  Run<V> run;
  V* own = nullptr;                              // the slots of the first lane in hand
  V* const of_squares;                           // by neuron, the total weight of Q
  T *const rates, *const kappa, *const lengths;  // by axis, of the inputs; and A by neuron
  const T share;                                 // of each input in the mean square
  T trace = 0, mixing;                           // the second is Q's factor of omega times `across`
  bool reads_first, isotropic = true;

 public:
  static bool suits(const Call& c) {
    const Shape& s = c.shape;
    const T* table = static_cast<const T*>(c.table);
    for (int n = 0; n < c.terms; ++n)
      if (table[4 * n + 1] != table[4 * n + 2]) return false;
    return s.boundary == Boundary::space && s.depth == 1 && s.activation == Activation::tanh &&
           c.sums <= 1;
  }

  static Index scratch(const Call& c) {
    const Shape& s = c.shape;
    return Index(kLanes) * Slots(s).step + s.width + ceil_div(2 * s.dim + s.width, L::kCount);
  }

  ShallowLoss(const Call& c, const Passes<L>*, const Segment& segment, V* scratch,
              const LossLane<Wide>& given)
      : call(c),
        lane(given),
        d(c.shape.dim),
        w(c.shape.width),
        last(segment.end),
        theta(given.member.theta),
        velocity(given.member.velocity),
        box(given.member.box),
        at(c.shape),
        run{scratch, scratch, at.step},
        of_squares(scratch + kLanes * run.step),
        rates(reinterpret_cast<T*>(of_squares + w)),
        kappa(rates + d),
        lengths(kappa + d),
        share(T(1) / T(d)),
        reads_first(reads<T>(c, Operation::first)) {
    for (Index k = 0; k < d; ++k) kappa[k] = 0, rates[k] = 2 * box[2 * d + k];
    for (const T *term = given.member.table, *end = term + 4 * c.terms; term < end; term += 4) {
      const int k = int(term[1]);
      kappa[k] += term[3] * rates[k] * rates[k];
      trace += term[3] * rates[k] * rates[k] * 2 * share;
    }
    for (Index k = 0; k < d; ++k) isotropic &= kappa[k] == kappa[0];
    mixing = 4 * share * (isotropic ? kappa[0] : 1);
    if (isotropic) at.across = at.inner;
    for (Index i = 0; i < w; ++i) {
      T sum = 0;
      for (Index k = 0; k < (c.sums ? d : 0); ++k) sum += kappa[k] * weight(i, k) * weight(i, k);
      lengths[i] = sum;
      L::clear(of_squares[i]);
    }
  }

  PNC_INLINE auto coordinate(int k) const { return gather(at.x + k); }
  PNC_INLINE auto whole() const { return gather(at.value); }
  PNC_INLINE auto first(int k) const {
    return rates[k] *
           (gather(at.pulled + k) + (2 * share) * gather(at.radial) * gather(at.input + k));
  }

  PNC_INLINE auto forward(Index n) {
    if (!own || (own += kAbreast * run.step) == run.end) start_run(n);
    const auto second = gather(at.second);
    return gather(at.rate) - lane.evaluate(*this, &second, n);
  }

  PNC_INLINE void backward(V* in_theta, V* in_v) {
    const auto& seeds = lane.seeds;
    const auto e = call.sums ? seeds.of_second[0] : Wide::splat(0);
    auto radial = Wide::splat(0);
    for (int k = 0; k < (reads_first ? d : 0); ++k) {
      const auto direction = rates[k] * seeds.of_first[k];
      radial += gather(at.input + k) * direction;
      scatter(at.direction + k, direction);
    }
    scatter(at.of_value, seeds.of_value), scatter(at.of_rate, seeds.of_tangent);
    scatter(at.of_second, e), scatter(at.of_radial, (2 * share) * radial + trace * e);
    if (own + kAbreast * run.step == run.end) add_run(in_theta, in_v);
  }

  void finish(V* in_theta, V*) {
    for (Index i = 0; i < (call.sums ? w : 0); ++i)
      for (Index k = 0; k < d; ++k)
        in_theta[i * (d + 1) + k] += (2 * kappa[k] * weight(i, k)) * of_squares[i];
  }

 private:
  PNC_INLINE T weight(Index i, Index j) const { return theta[i * (d + 1) + j]; }

  PNC_INLINE auto gather(int slot) const {
    return Wide::each([&](int g) PNC_LAMBDA { return own[g * run.step + slot]; });
  }

  PNC_INLINE void scatter(int slot, const typename Wide::V& value) const {
    PNC_UNROLL
    for (int g = 0; g < kAbreast; ++g) own[g * run.step + slot] = value.lanes[g];
  }

  // Multiplies the d slots from `from` by the W of `parameters`, at each pair of lanes. Calls
  // out(slots, first row, products), with the slots of the pair's first lane.
  template <class Out>
  PNC_INLINE void multiply(const T* parameters, Index from, Out out) const {
    const Matrix<T> matrix{parameters, int(w), int(d), int(d + 1), 1};
    const Index step = run.step;
    for (V *slots = run.first, *const end = run.end; slots < end; slots += 2 * step) {
      const V *const a = slots + from, *const b = a + step;
      dense<0, 0, 8>(
          matrix, [](int) PNC_LAMBDA { return Pair<V>{}; },
          [=](int k) PNC_LAMBDA { return Pair<V>{a[k], b[k]}; },
          [&](int i, const auto& sums) PNC_LAMBDA { out(slots, i, sums); });
    }
  }

  __attribute__((noinline)) void multiply_to(const T* parameters, Index from, Index to) const {
    const Index step = run.step;
    multiply(parameters, from, [=](V* slots, int first, const auto& sums) PNC_LAMBDA {
      each_row([=](int i, Pair<V> sum) PNC_LAMBDA {
        slots[to + i] = sum.a, slots[step + to + i] = sum.b;
      })(first, sums);
    });
  }

  // The network at the lanes from point n.
  __attribute__((noinline)) void start_run(Index n) {
    const Index lanes = lesser(kLanes, kAbreast * ceil_div(last - n, Wide::kCount));
    own = run.first, run.end = run.first + lanes * run.step;
    for (Index g = 0; g < lanes; ++g)
      load_points<L>(own + g * run.step + at.x, lane.member.x, d, n + g * L::kCount, call.points);
    enter();
    activate();
    if (!isotropic) multiply_to(theta, at.eta, at.across);
    if (velocity) multiply_to(velocity, at.input, at.moved);
    if (call.sums)
      velocity ? sum_neurons<true, true>() : sum_neurons<true, false>();
    else
      velocity ? sum_neurons<false, true>() : sum_neurons<false, false>();
    if (reads_first)
      Products<L>::multiply({theta, int(d), int(w), 1, int(d + 1)}, int(lanes), own + at.delta,
                            run.step, own + at.pulled, run.step, false);
  }

  // Writes xi, eta, q and D.
  __attribute__((noinline)) void enter() const {
    const Index d = this->d, step = run.step, input = at.input, eta = at.eta;
    const T *const low = box, *const rates = this->rates, *const kappa = this->kappa;
    const bool weighs = !isotropic;
    for (V *slots = run.first, *const end = run.end; slots < end; slots += 2 * step) {
      V square[2] = {}, weighted[2] = {};
      for (Index k = 0; k < d; ++k) {
        const T from = low[k], rate = rates[k];
        PNC_UNROLL
        for (int g = 0; g < 2; ++g) {
          V* const axis = slots + g * step + k;
          const V xi = axis[input] = (axis[at.x] - from) * rate - T(1);
          square[g] += xi * xi;
          if (weighs) weighted[g] += xi * (axis[eta] = kappa[k] * xi);
        }
      }
      PNC_UNROLL
      for (int g = 0; g < 2; ++g) {
        slots[g * step + at.square] = square[g] * share;
        slots[g * step + at.spread] = (weighs ? weighted[g] : square[g]) * (mixing * share);
      }
    }
  }

  // Writes W.xi and sigma.
  __attribute__((noinline)) void activate() const {
    const Index step = run.step, row_step = d + 1, inner = at.inner, sigma = at.sigma;
    const T *const turns = theta + d, *const biases = theta + w * row_step;
    multiply(theta, at.input, [=](V* slots, int first, const auto& sums) PNC_LAMBDA {
      constexpr int count = 2 * sizeof sums / sizeof(Pair<V>);
      V pre[count];
      PNC_UNROLL
      for (int n = 0; n < count; ++n) {
        V* const mine = slots + n % 2 * step;
        const Index i = Index(first) + n / 2;
        const V product = mine[inner + i] = n % 2 ? sums[n / 2].b : sums[n / 2].a;
        pre[n] = product + (turns[i * row_step] * mine[Slots::square] + biases[i]);
      }
      L::tanh(pre);
      PNC_UNROLL
      for (int n = 0; n < count; ++n) slots[n % 2 * step + sigma + first + n / 2] = pre[n];
    });
  }

  // Writes delta, u, J v, F's sum and d N / d q.
  template <bool Sums, bool Moves>
  __attribute__((noinline)) void sum_neurons() const {
    const Index w = this->w, d = this->d, bias = w * (d + 1), head = bias + w;
    const Slots at = this->at;
    const T *const theta = this->theta, *const velocity = this->velocity;
    const T *const lengths = this->lengths, mixing = this->mixing;
    for (V* slots = run.first; slots < run.end; slots += at.step) {
      const V square = slots[at.square], spread = slots[at.spread];
      V value{}, radial{}, second{}, of_trunk{}, of_head{};
      for (Index i = 0, p = d; i < w; ++i, p += d + 1) {
        V* const neuron = slots + i;
        const V s = neuron[at.sigma], h = L::splat(theta[head + i]), turn = L::splat(theta[p]);
        const V delta = neuron[at.delta] = h * (T(1) - s * s);
        value += h * s, radial += turn * delta;
        if (Sums)
          second += delta * s * (lengths[i] + turn * (mixing * neuron[at.across] + turn * spread));
        if (!Moves) continue;
        of_trunk += delta * (neuron[at.moved] += velocity[p] * square + velocity[bias + i]);
        of_head += velocity[head + i] * s;
      }
      slots[at.value] = value, slots[at.rate] = of_trunk + of_head, slots[at.radial] = radial;
      slots[at.second] = trace * radial - T(2) * second;
    }
  }

  // Adds the gradients at the run's lanes to the totals.
  __attribute__((noinline)) void add_run(V* in_theta, V* in_v) const {
    if (reads_first) multiply_to(theta, at.direction, at.along);
    for (Index i = 0; i < w; ++i) pull_neuron(i, in_theta, in_v);
    const auto add = [&](int left, int right, V* totals) {
      Slope<L>::add_block(run, {0, int(w), int(d), left, right}, totals, int(d + 1));
    };
    add(at.inner, at.input, in_theta);
    if (reads_first) add(at.delta, at.direction, in_theta);
    if (!isotropic) add(at.across, at.eta, in_theta);
    if (velocity) add(at.moved, at.input, in_v);
  }

  // Adds those in neuron i's omega, bias and head, and writes the weights of its products with W.
  PNC_INLINE void pull_neuron(Index i, V* in_theta, V* in_v) const {
    const Index p = i * (d + 1) + d, bias = w * (d + 1) + i, head = bias + w;
    const Slots at = this->at;
    const bool moves = velocity, along = reads_first, merges = isotropic;
    const T turn = theta[p], head_rate = moves ? velocity[head] : 0;
    const T length = lengths[i], mixed = mixing * turn, factor = mixing;
    V in_turn{}, in_bias{}, in_head{}, in_square{}, v_turn{}, v_bias{}, v_head{};
    for (V *slots = run.first, *const end = run.end; slots < end; slots += at.step) {
      V* const neuron = slots + i;
      const V a = slots[at.of_value], c = slots[at.of_rate], e = slots[at.of_second];
      const V s = neuron[at.sigma], slope = T(1) - s * s, bend = T(-2) * s;  // sigma'' / sigma'
      const V outer = turn * slots[at.spread], half = factor * neuron[at.across] + outer;
      const V bent = e * (length + turn * half), delta = neuron[at.delta];
      V linear = turn * slots[at.of_radial];
      if (along) linear += neuron[at.along];
      if (moves) linear += c * neuron[at.moved];
      const V of_pre =
          delta * (a + bend * linear + (T(4) - T(6) * slope) * bent) + head_rate * c * slope;
      const V of_square = delta * bend * e;
      in_turn +=
          of_pre * slots[at.square] + delta * slots[at.of_radial] + of_square * (half + outer);
      in_bias += of_pre, in_square += of_square;
      in_head += a * s + slope * (linear + bend * bent);
      if (merges)
        neuron[at.inner] = of_pre + mixed * of_square;
      else
        neuron[at.inner] = of_pre, neuron[at.across] = mixed * of_square;
      const V of_moved = neuron[at.moved] = c * delta;
      v_turn += of_moved * slots[at.square], v_bias += of_moved, v_head += c * s;
    }
    in_theta[p] += in_turn, in_theta[bias] += in_bias, in_theta[head] += in_head;
    in_v[p] += v_turn, in_v[bias] += v_bias, in_v[head] += v_head;
    of_squares[i] += in_square;
  }
};

}  // namespace pnc::PNC_ISA
