// The loss kernel's body for one tanh layer on all of space, the model that an encoder trains.
//
// Neuron i has pre = W.xi + omega q + b, where q is the mean square of the inputs xi. If F reads
// one sum of c_k u_kk, let kappa_k = c_k (d xi_k / d x_k)^2. Then
//   Q = sum_k kappa_k (d pre / d xi_k)^2 = A + (4/d) omega W.eta + omega^2 D,
// with A = sum kappa W^2, eta = kappa xi and D = (2/d)^2 xi.eta. So the sum takes one product with
// W, and not a sweep for each axis; and so does its gradient.
#pragma once

#include "cpu/loss.hpp"

namespace pnc::PNC_ISA {

template <class L>
class ShallowLoss {
  using T = typename L::T;
  using V = typename L::V;
  static constexpr int kGroups = 16;

  // What each of a run's lanes keeps for the sums over points.
  struct Kept {
    int input, direction, eta, of_pre, delta, of_eta, of_moved, step;

    explicit Kept(const Shape& s) {
      const int d = s.dim, w = s.width;
      input = 0, direction = d + 1, eta = 2 * d + 2, of_pre = 3 * d + 2, delta = of_pre + w;
      of_eta = delta + w, of_moved = of_eta + w, step = (of_moved + w) | 1;
    }
  };

  const Call& call;
  const LossLane<L>& lane;
  const int d, w;
  const Kept at;
  const T *const theta, *const box;
  Run<V> run;
  V *const x, *const pulled;  // by axis, and by input
  // By neuron: sigma, (4/d) W.eta, V.xi and Q; W.direction, and a total for Q.
  V *const sigma, *const cross, *const moved, *const squares, *const along, *const of_squares;
  T *const rates, *const kappa, *const constant;  // by axis, of the inputs; and A by neuron
  const T* const velocity;                        // zeros, if the call has none
  const T share;                                  // of each input in the mean square
  T trace = 0;
  bool reads_first = false;
  V value, spread;  // u and D

 public:
  static bool suits(const Call& c) {
    const Shape& s = c.shape;
    const T* table = static_cast<const T*>(c.table);
    for (int n = 0; n < c.terms; ++n)
      if (table[4 * n + 1] != table[4 * n + 2]) return false;
    return s.boundary == Boundary::space && s.depth == 1 && s.activation == Activation::tanh &&
           c.sums <= 1;
  }

  static int scratch(const Call& c) {
    const Shape& s = c.shape;
    return kGroups * Kept(s).step + 4 * s.dim + 7 * s.width + 2 + s.parameters() / L::kCount;
  }

  ShallowLoss(const Call& c, const Passes<L>*, const Segment&, V* scratch, const LossLane<L>& own)
      : call(c),
        lane(own),
        d(c.shape.dim),
        w(c.shape.width),
        at(c.shape),
        theta(own.member.theta),
        box(own.member.box),
        run{scratch, scratch, at.step},
        x(scratch + kGroups * at.step),
        pulled(x + d),
        sigma(pulled + d + 1),
        cross(sigma + w),
        moved(cross + w),
        squares(moved + w),
        along(squares + w),
        of_squares(along + w),
        rates(reinterpret_cast<T*>(of_squares + w)),
        kappa(rates + d),
        constant(kappa + d),
        velocity(c.velocity ? own.member.velocity : constant + w),
        share(T(1) / T(d)) {
    for (int k = 0; k < d; ++k) kappa[k] = 0, rates[k] = 2 * box[2 * d + k];
    if (!c.velocity) __builtin_memset(constant + w, 0, sizeof(T) * c.shape.parameters());
    for (const T *term = own.member.table, *end = term + 4 * c.terms; term < end; term += 4) {
      const int k = int(term[1]);
      kappa[k] += term[3] * rates[k] * rates[k];
      trace += term[3] * rates[k] * rates[k] * 2 * share;
    }
    for (int i = 0; i < w; ++i) {
      T sum = 0;
      for (int k = 0; k < (c.sums ? d : 0); ++k) sum += kappa[k] * weight(i, k) * weight(i, k);
      constant[i] = sum;
      cross[i] = moved[i] = squares[i] = along[i] = of_squares[i] = V{};
    }
    reads_first = reads<T>(c, Operation::first);
  }

  PNC_INLINE V coordinate(int k) const { return x[k]; }
  PNC_INLINE V whole() const { return value; }
  PNC_INLINE V first(int k) const {
    return rates[k] * (pulled[k] + pulled[d] * run.end[at.input + k]);
  }

  __attribute__((noinline)) V forward(Index n) {
    const Index d = this->d;
    V *const input = run.end + at.input, *const eta = run.end + at.eta;
    load_points<L>(x, lane.member.x, d, n, call.points);
    V square{}, weighted{};
    PNC_UNROLL_FEW
    for (Index k = 0; k < d; ++k) {
      const V xi = input[k] = (x[k] - box[k]) * rates[k] - T(1);
      square += xi * xi;
      weighted += xi * (eta[k] = kappa[k] * xi);
    }
    input[d] = square * share, spread = weighted * (4 * share * share);
    Sums sums{};
    in_parts<kRegisters / 4>(w, [&](int i, auto part) PNC_LAMBDA {
      call.sums || call.velocity ? add_neurons<part, true>(i, sums)
                                 : add_neurons<part, false>(i, sums);
    });
    if (reads_first)
      Products<L>::multiply({theta, int(d), w, 1, int(d + 1)}, 1, run.end + at.delta, 0, pulled, 0,
                            false);
    value = sums.value, pulled[d] = sums.radial * (2 * share);
    const V second = trace * sums.radial - T(2) * sums.second;
    return sums.rate - lane.evaluate(*this, &second, n);
  }

  __attribute__((noinline)) void backward(V* in_theta, V* in_v) {
    const Index d = this->d, w = this->w, bias = w * (d + 1), head = bias + w;
    const Kept at = this->at;
    V *const kept = run.end, *const direction = kept + at.direction;
    const auto& seeds = lane.seeds;
    const V a = seeds.of_value, c = seeds.of_tangent, e = call.sums ? seeds.of_second[0] : V{};
    V radial{};
    for (int k = 0; k < (reads_first ? d : 0); ++k)
      radial += kept[at.input + k] * (direction[k] = rates[k] * seeds.of_first[k]);
    radial = radial * (2 * share) + trace * e;
    if (reads_first)
      dense<0, 0, L::kSums>(
          Matrix<T>{theta, int(w), int(d), int(d + 1), 1}, [](int) PNC_LAMBDA { return V{}; },
          [=](int k) PNC_LAMBDA { return direction[k]; },
          each_row([&](int i, V sum) PNC_LAMBDA { along[i] = sum; }));
    const V twice = spread + spread;
    const T four = 4 * share, *const heads = theta + head, *const rates_of_heads = velocity + head;
    for (Index i = 0; i < w; ++i) {
      const V turn = L::splat(theta[i * (d + 1) + d]), h = L::splat(heads[i]);
      const V s = sigma[i], slope = T(1) - s * s, curve = T(-2) * s * slope;
      const V linear = along[i] + turn * radial + c * moved[i];
      const V own = h * a + rates_of_heads[i] * c, bent = e * squares[i];
      const V of_pre = own * slope + h * (curve * linear + (T(4) - T(6) * slope) * slope * bent);
      const V of_square = h * e * curve, delta = kept[at.delta + i];
      kept[at.of_pre + i] = of_pre;
      kept[at.of_eta + i] = four * turn * of_square;
      of_squares[i] += of_square;
      in_theta[i * (d + 1) + d] += delta * radial + of_square * (cross[i] + turn * twice);
      in_theta[bias + i] += of_pre;
      in_theta[head + i] += a * s + slope * linear + curve * bent;
      in_v[bias + i] += kept[at.of_moved + i] = c * delta;
      in_v[head + i] += c * s;
    }
    if ((run.end += run.step) == x) add_run(in_theta, in_v);
  }

  void finish(V* in_theta, V* in_v) {
    if (run.end > run.first) add_run(in_theta, in_v);
    for (int i = 0; i < (call.sums ? w : 0); ++i)
      for (int k = 0; k < d; ++k)
        in_theta[i * (d + 1) + k] += (2 * kappa[k] * weight(i, k)) * of_squares[i];
  }

 private:
  PNC_INLINE T weight(int i, int j) const { return theta[i * (d + 1) + j]; }

  // Over the neurons: u, J v, the derivative in the mean square, and half of what Q adds to F's
  // sum.
  struct Sums {
    V value, rate, radial, second;
  };

  // Adds those from `first`. Unless `Rich`, the call has neither a sum nor a velocity.
  template <int Count, bool Rich>
  PNC_INLINE void add_neurons(Index first, Sums& sums) const {
    const Index step = d + 1, bias = w * step + first, head = bias + w;
    const V *const input = run.end + at.input, *const eta = run.end + at.eta;
    const T *const rows = theta + first * step, *const changes = velocity + first * step;
    V pre[Count], across[Count] = {}, rate[Count];
    PNC_UNROLL
    for (int r = 0; r < Count; ++r) {
      pre[r] = theta[bias + r] + rows[r * step + d] * input[d];
      if (Rich) rate[r] = velocity[bias + r] + changes[r * step + d] * input[d];
    }
    for (Index k = 0; k < step - 1; ++k) {
      const V xi = input[k], own = eta[k];
      PNC_UNROLL
      for (int r = 0; r < Count; ++r) {
        const V entry = L::splat(rows[r * step + k]);
        L::accumulate(pre[r], entry, xi);
        if (Rich) L::accumulate(across[r], entry, own);
        if (Rich) L::accumulate(rate[r], L::splat(changes[r * step + k]), xi);
      }
    }
    PNC_UNROLL
    for (int r = 0; r < (Rich ? Count : 0); ++r) {
      const V turn = L::splat(rows[r * step + d]), inner = across[r] * (4 * share);
      moved[first + r] = rate[r], cross[first + r] = inner;
      squares[first + r] = constant[first + r] + turn * (inner + turn * spread);
    }
    L::tanh(pre);
    V* const delta = run.end + at.delta + first;
    PNC_UNROLL
    for (int r = 0; r < Count; ++r) {
      const V s = sigma[first + r] = pre[r], own = delta[r] = theta[head + r] * (T(1) - s * s);
      sums.value += theta[head + r] * s;
      sums.radial += rows[r * step + d] * own;
      if (Rich) sums.second += own * s * squares[first + r];
      if (Rich) sums.rate += own * moved[first + r] + velocity[head + r] * s;
    }
  }

  void add_run(V* in_theta, V* in_v) {
    const auto add = [&](int left, int right, int columns, V* totals) {
      Slope<L>::add_block(run, {0, w, columns, left, right}, totals, d + 1);
    };
    add(at.of_pre, at.input, d + 1, in_theta);
    if (reads_first) add(at.delta, at.direction, d, in_theta);
    if (call.sums) add(at.of_eta, at.eta, d, in_theta);
    if (call.velocity) add(at.of_moved, at.input, d + 1, in_v);
    run.end = run.first;
  }
};

}  // namespace pnc::PNC_ISA
