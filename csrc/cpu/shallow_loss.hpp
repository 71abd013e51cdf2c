// The loss kernel's body for one tanh layer on all of space, the model that an encoder trains.
//
// Neuron i has pre = W.xi + b. The last input xi_d is the mean square q of the others, and its
// weight is omega. If F reads one sum of c_k u_kk, let kappa_k = c_k (d xi_k / d x_k)^2. Then
//   Q = sum_k kappa_k (d pre / d xi_k)^2 = A + (4/d) omega W.eta,
// with A = sum kappa W^2, eta_k = kappa_k xi_k, and eta_d the mean of the xi_k eta_k. So the sum
// takes one product with W, and not a sweep for each axis; and so does its gradient. If kappa is
// the same on all axes, W.xi serves as that product.
//
// One lane's work is a long chain in which each step waits for the last. So each stage is done for
// a run of lanes: the network before the run's first formula, and the gradient after its last.
#pragma once

#include "cpu/abreast.hpp"
#include "cpu/loss.hpp"
#include "cpu/staged_tanh.hpp"

namespace pnc::PNC_ISA {

// A formula takes `kAbreast` lanes at a time.
template <class L, int kAbreast = kVectorBytes == 64 ? 2 : 4>
class ShallowLoss {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr int kLanes = 8;  // in a run

 public:
  using Wide = Abreast<L, kAbreast>;
  using Totals = Slope<L>;

 private:
  // Where each quantity starts among a lane's slots.
  struct Slots {
    // u, J v, F's sum, and d N / d q; then their weights, of which the sum's has the factor -2.
    enum { value, rate, second, radial, of_value, of_rate, of_second, of_radial, x };
    int input, eta, pulled, direction;  // by axis: xi; eta; d N / d xi, and its weight
    // By neuron: sigma, d N / d pre, W.xi, W.eta, d pre along v, and W.direction. The gradient
    // overwrites the third to fifth with their weights.
    int sigma, delta, inner, across, moved, along, step;

    explicit Slots(const Shape& s) {
      const int d = s.dim, w = s.width;
      input = x + d, eta = input + d + 1, pulled = eta + d + 1, direction = pulled + d;
      sigma = direction + d, delta = sigma + w, inner = delta + w, across = inner + w;
      moved = across + w, along = moved + w, step = (along + w) | 1;
    }
  };

  const Call& call;
  const Member<T> member;
  const Seeds<Wide>& seeds;
  const Index d, w, last;  // the last is where the segment's points end
  const T *const theta, *const velocity, *const box;
  Slots at;
  Run<V> run;
  V* own = nullptr;                              // the slots of the first lane in hand
  V* const of_squares;                           // by neuron, the total weight of Q
  T *const rates, *const kappa, *const lengths;  // by axis; by neuron, A and then omega * mixing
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
    return Index(kLanes) * Slots(s).step + s.width + ceil_div(2 * (s.dim + s.width), L::kCount);
  }

  ShallowLoss(const Call& c, const Passes<L>*, const Segment& segment, V* scratch,
              const Seeds<Wide>& given)
      : call(c),
        member(c, segment.member),
        seeds(given),
        d(c.shape.dim),
        w(c.shape.width),
        last(segment.end),
        theta(member.theta),
        velocity(member.velocity),
        box(member.box),
        at(c.shape),
        run{scratch, scratch, at.step},
        of_squares(scratch + kLanes * run.step),
        rates(reinterpret_cast<T*>(of_squares + w)),
        kappa(rates + d),
        lengths(kappa + d),
        share(T(1) / T(d)),
        reads_first(formula_of<L>(c).reads(Operation::first) || c.cotangents[1]) {
    for (Index k = 0; k < d; ++k) kappa[k] = 0, rates[k] = 2 * box[2 * d + k];
    for (const T *term = member.table, *end = term + 4 * c.terms; term < end; term += 4) {
      const int k = int(term[1]);
      kappa[k] += term[3] * rates[k] * rates[k];
      trace += term[3] * rates[k] * rates[k] * 2 * share;
    }
    for (Index k = 0; k < d; ++k) isotropic &= kappa[k] == kappa[0];
    mixing = 4 * share * (isotropic ? kappa[0] : 1);
    if (isotropic) at.across = at.inner, at.eta = at.input;
    for (Index i = 0; i < w; i += L::kCount) {
      V* const squares = run.first;  // there are more slots than lanes
      const Index count = lesser(L::kCount, w - i);
      for (Index n = 0; n < L::kCount; ++n) L::clear(squares[n]);
      for (Index k = 0; k < (c.sums ? d : 0); k += L::kCount) {
        const V factors = L::load(kappa + k, d - k);
        for (Index n = 0; n < count; ++n) {
          const V row = L::load(theta + (i + n) * (d + 1) + k, d - k);
          squares[n] += factors * row * row;
        }
      }
      L::store(lengths + i, c.sums ? L::sums(squares) : V{}, count);
    }
    for (Index i = 0; i < w; ++i) lengths[w + i] = mixing * weight(i, d), L::clear(of_squares[i]);
  }

  PNC_INLINE auto coordinate(int k) const { return gather(at.x + k); }
  PNC_INLINE auto whole() const { return gather(at.value); }
  PNC_INLINE auto rate() const { return gather(at.rate); }
  PNC_INLINE auto second(int) const { return gather(at.second); }
  PNC_INLINE auto first(int k) const {
    return rates[k] *
           (gather(at.pulled + k) + (2 * share) * gather(at.radial) * gather(at.input + k));
  }

  PNC_INLINE void forward(Index n) {
    if (!own || (own += kAbreast * run.step) == run.end) start_run(n);
  }

  PNC_INLINE void backward(V* in_theta, V* in_v) {
    const auto e = call.sums ? seeds.of_second[0] : Wide::splat(0);
    auto radial = Wide::splat(0);
    for (int k = 0; k < (reads_first ? d : 0); ++k) {
      const auto direction = rates[k] * seeds.of_first[k];
      radial += gather(at.input + k) * direction;
      scatter(at.direction + k, direction);
    }
    scatter(at.of_value, seeds.of_value), scatter(at.of_rate, seeds.of_tangent);
    scatter(at.of_second, T(-2) * e), scatter(at.of_radial, (2 * share) * radial + trace * e);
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

  // Multiplies so many slots from `from` by the W of `parameters`, with its biases if `Biased`.
  template <bool Biased>
  __attribute__((noinline)) void multiply(const T* parameters, Index columns, Index from,
                                          Index to) const {
    const Matrix<T> matrix{parameters, int(w), int(columns), int(d + 1), 1};
    const T* const biases = parameters + w * (d + 1);
    const Index step = run.step;
    for (V *slots = run.first, *const end = run.end; slots < end; slots += 2 * step) {
      const V *const a = slots + from, *const b = a + step;
      const auto start = [=](int i) PNC_LAMBDA {
        const V bias = Biased ? L::splat(biases[i]) : V{};
        return Pair<V>{bias, bias};
      };
      const auto in = [=](int k) PNC_LAMBDA { return Pair<V>{a[k], b[k]}; };
      const auto out = each_row([=](int i, Pair<V> sum) PNC_LAMBDA {
        slots[to + i] = sum.a, slots[step + to + i] = sum.b;
      });
      in_parts<kRegisters / 4>(matrix.rows, [&](int i, auto rows) PNC_LAMBDA {
        dense_block<rows, 0>(matrix, i, start, in, out);
      });
    }
  }

  // The network at the lanes from point n.
  __attribute__((noinline)) void start_run(Index n) {
    const Index lanes = lesser(kLanes, kAbreast * ceil_div(last - n, Wide::kCount));
    own = run.first, run.end = run.first + lanes * run.step;
    for (Index g = 0; g < lanes; ++g)
      load_points<L>(own + g * run.step + at.x, member.x, d, n + g * L::kCount, call.points);
    enter();
    multiply<false>(theta, d + 1, at.input, at.inner);
    activate();
    if (!isotropic) multiply<false>(theta, d + 1, at.eta, at.across);
    if (velocity) multiply<true>(velocity, d + 1, at.input, at.moved);
    if (call.sums)
      velocity ? sum_neurons<true, true>() : sum_neurons<true, false>();
    else
      velocity ? sum_neurons<false, true>() : sum_neurons<false, false>();
    if (reads_first)
      Products<L>::multiply({theta, int(d), int(w), 1, int(d + 1)}, int(lanes), own + at.delta,
                            run.step, own + at.pulled, run.step, false);
  }

  // Writes xi and eta.
  __attribute__((noinline)) void enter() const {
    const Index d = this->d, step = run.step, x = at.x, input = at.input, eta = at.eta;
    const T *const low = box, *const rates = this->rates, *const kappa = this->kappa;
    const bool weighs = !isotropic;
    for (V *slots = run.first, *const end = run.end; slots < end; slots += 2 * step) {
      V square[2] = {}, weighted[2] = {};
      for (Index k = 0; k < d; ++k) {
        const T from = low[k], rate = rates[k];
        PNC_UNROLL
        for (int g = 0; g < 2; ++g) {
          V* const axis = slots + g * step + k;
          const V xi = axis[input] = (axis[x] - from) * rate - T(1);
          square[g] += xi * xi;
          if (weighs) weighted[g] += xi * (axis[eta] = kappa[k] * xi);
        }
      }
      PNC_UNROLL
      for (int g = 0; g < 2; ++g) {
        slots[g * step + input + d] = square[g] * share;
        if (weighs) slots[g * step + eta + d] = weighted[g] * share;
      }
    }
  }

  // Writes sigma, for two lanes and so many neurons at a time.
  __attribute__((noinline)) void activate() const {
    constexpr int rows = kRegisters / 16;
    const Index step = run.step, last = w - 1;
    const T* const biases = theta + w * (d + 1);
    const auto neuron = [=](Index group, int n) PNC_LAMBDA {
      return n < 2 ? group * rows : lesser(group * rows + 1, last);
    };
    for (V *slots = run.first, *const end = run.end; slots < end; slots += 2 * step) {
      V *const inner = slots + at.inner, *const sigma = slots + at.sigma;
      const auto combine = [&](Index group, V* pre) PNC_LAMBDA {
        PNC_UNROLL
        for (int n = 0; n < 2 * rows; ++n)
          pre[n] = inner[n % 2 * step + neuron(group, n)] + biases[neuron(group, n)];
      };
      const auto out = [&](Index group, int n, V value)
                           PNC_LAMBDA { sigma[n % 2 * step + neuron(group, n)] = value; };
      tanh_in_stages<L, 2 * rows, false, true>(ceil_div(w, rows), combine, out);
    }
  }

  // Writes u, J v, F's sum and d N / d q; and delta, if F reads a first derivative.
  template <bool Sums, bool Moves>
  __attribute__((noinline)) void sum_neurons() const {
    const Index w = this->w, d = this->d, head = w * (d + 2);
    const bool keeps = reads_first;
    const Slots at = this->at;
    const T *const theta = this->theta, *const velocity = this->velocity;
    const T *const lengths = this->lengths, *const mixed = lengths + w;
    const auto sum = [&](auto bends) PNC_LAMBDA {
      for (V *slots = run.first, *const end = run.end; slots < end; slots += 2 * at.step) {
        V value[2] = {}, radial[2] = {}, second[2] = {}, of_trunk[2] = {}, of_head[2] = {};
        for (Index i = 0, p = d; i < w; ++i, p += d + 1) {
          const T h = theta[head + i], turn = theta[p], length = lengths[i], mix = mixed[i];
          const T head_rate = Moves ? velocity[head + i] : 0;
          PNC_UNROLL
          for (int g = 0; g < 2; ++g) {
            V* const neuron = slots + g * at.step + i;
            const V s = neuron[at.sigma], product = L::held(h * s), delta = h - product * s;
            value[g] += product;
            if (!bends) continue;
            if (keeps) neuron[at.delta] = delta;
            radial[g] += turn * delta;
            if (Sums) second[g] += delta * s * (length + mix * neuron[at.across]);
            if (Moves) of_trunk[g] += delta * neuron[at.moved], of_head[g] += head_rate * s;
          }
        }
        PNC_UNROLL
        for (int g = 0; g < 2; ++g) {
          V* const own = slots + g * at.step;
          own[at.value] = value[g], own[at.rate] = of_trunk[g] + of_head[g];
          own[at.radial] = radial[g], own[at.second] = trace * radial[g] - T(2) * second[g];
        }
      }
    };
    Sums || Moves || keeps ? sum(std::true_type()) : sum(std::false_type());
  }

  // Adds the gradients at the run's lanes to the totals.
  __attribute__((noinline)) void add_run(V* in_theta, V* in_v) const {
    if (reads_first) multiply<false>(theta, d, at.direction, at.along);
    if (velocity)
      isotropic ? pull_neurons<true, true>(in_theta, in_v)
                : pull_neurons<true, false>(in_theta, in_v);
    else
      isotropic ? pull_neurons<false, true>(in_theta, in_v)
                : pull_neurons<false, false>(in_theta, in_v);
    const auto add = [&](int left, int right, V* totals) {
      Slope<L>::add_block(run, {0, int(w), int(d), left, right}, totals, int(d + 1));
    };
    add(at.inner, at.input, in_theta);
    if (reads_first) add(at.delta, at.direction, in_theta);
    if (!isotropic) add(at.across, at.eta, in_theta);
    if (velocity) add(at.moved, at.input, in_v);
  }

  // Adds those in each omega, bias and head, and writes the weights of the products with W.
  template <bool Moves, bool Isotropic>
  __attribute__((noinline)) void pull_neurons(V* in_theta, V* in_v) const {
    const Index w = this->w, d = this->d;
    const Slots at = this->at;
    const Run<V> run = this->run;
    const bool along = reads_first;
    for (Index i = 0; i < w; ++i) {
      const Index p = i * (d + 1) + d, bias = w * (d + 1) + i, head = bias + w;
      const T turn = theta[p], h = theta[head], head_rate = Moves ? velocity[head] : 0;
      const T length = lengths[i], mixed = lengths[w + i];
      V in_turn{}, in_mixed{}, in_bias{}, in_head{}, in_square{}, v_turn{}, v_bias{}, v_head{};
      for (V* slots = run.first; slots < run.end; slots += run.step) {
        V* const neuron = slots + i;
        const V a = slots[at.of_value], c = slots[at.of_rate], e = slots[at.of_second];
        const V s = neuron[at.sigma], slope = T(1) - s * s, delta = h * slope;
        const V square = slots[at.input + d], across = neuron[at.across];
        const V bent = e * (length + mixed * across), of_square = delta * s * e;
        V of_delta = turn * slots[at.of_radial];
        if (along) of_delta += neuron[at.along];
        if (Moves) of_delta += c * neuron[at.moved];
        of_delta += s * bent;
        V of_pre = delta * (a - (s + s) * of_delta + slope * bent);
        if (Moves) of_pre += head_rate * c * slope;
        in_bias += of_pre, in_square += of_square, in_mixed += of_square * across;
        in_head += a * s + slope * of_delta;
        if (Isotropic) of_pre += mixed * of_square;
        V own = delta * slots[at.of_radial] + (neuron[at.inner] = of_pre) * square;
        if (!Isotropic) own += (neuron[at.across] = mixed * of_square) * slots[at.eta + d];
        in_turn += own;
        if (!Moves) continue;
        const V of_moved = neuron[at.moved] = c * delta;
        v_turn += of_moved * square, v_bias += of_moved, v_head += c * s;
      }
      in_theta[p] += in_turn + mixing * in_mixed;
      in_theta[bias] += in_bias, in_theta[head] += in_head, of_squares[i] += in_square;
      if (Moves) in_v[p] += v_turn, in_v[bias] += v_bias, in_v[head] += v_head;
    }
  }
};

}  // namespace pnc::PNC_ISA
