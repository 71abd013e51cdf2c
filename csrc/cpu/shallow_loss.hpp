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
  const T *const theta, *const velocity, *const box;
  Run<V> run;
  V *const x, *const pulled;                                   // by axis, and by input
  V *const sigma, *const cross, *const moved, *const squares;  // by neuron: sigma, W.eta, V.xi, Q
  V *const along, *const of_squares;                           // W.direction, and a total for Q
  T *const kappa, *const constant;                             // by axis, and A by neuron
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
    return kGroups * Kept(c.shape).step + 3 * c.shape.dim + 7 * c.shape.width + 1;
  }

  ShallowLoss(const Call& c, const Passes<L>*, const Segment&, V* scratch, const LossLane<L>& own)
      : call(c),
        lane(own),
        d(c.shape.dim),
        w(c.shape.width),
        at(c.shape),
        theta(own.member.theta),
        velocity(own.member.velocity),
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
        kappa(reinterpret_cast<T*>(of_squares + w)),
        constant(kappa + d) {
    for (int k = 0; k < d; ++k) kappa[k] = 0;
    for (const T *term = own.member.table, *end = term + 4 * c.terms; term < end; term += 4) {
      const int k = int(term[1]);
      kappa[k] += term[3] * rate(k) * rate(k);
      trace += term[3] * rate(k) * rate(k) * 2 / T(d);
    }
    for (int i = 0; i < w; ++i) {
      T sum = 0;
      for (int k = 0; k < d; ++k) sum += kappa[k] * weight(i, k) * weight(i, k);
      constant[i] = sum;
      cross[i] = moved[i] = of_squares[i] = V{};
    }
    for (int n = 0; n < c.steps; ++n)
      reads_first = reads_first || Operation(int(own.member.formula[4 * n])) == Operation::first;
  }

  PNC_INLINE V coordinate(int k) const { return x[k]; }
  PNC_INLINE V whole() const { return value; }
  PNC_INLINE V first(int k) const {
    return rate(k) * (pulled[k] + (T(2) / T(d)) * pulled[d] * run.end[at.input + k]);
  }

  __attribute__((noinline)) V forward(Index n) {
    V *const input = run.end + at.input, *const eta = run.end + at.eta;
    V* const delta = run.end + at.delta;
    const T *bias = theta + w * (d + 1), *head = bias + w;
    load_points<L>(x, lane.member.x, d, n, call.points);
    V square{}, weighted{};
    for (int k = 0; k < d; ++k) {
      const V xi = input[k] = (x[k] - box[k]) * rate(k) - T(1);
      square += xi * xi;
      weighted += xi * (eta[k] = kappa[k] * xi);
    }
    input[d] = square / T(d);
    spread = weighted * (T(4) / T(d * d));
    multiply({theta, w, d + 1, d + 1, 1}, input, sigma);
    if (call.sums) multiply({theta, w, d, d + 1, 1}, eta, cross);
    if (velocity) multiply({velocity, w, d + 1, d + 1, 1}, input, moved);
    int i = 0;
    for (; i + 4 <= w; i += 4) activate<4>(sigma + i, bias + i);
    for (; i < w; ++i) activate<1>(sigma + i, bias + i);
    V u{}, rate_of_u{}, second{}, radial{};
    for (i = 0; i < w; ++i) {
      const T omega = weight(i, d);
      const V s = sigma[i], own = delta[i] = head[i] * (T(1) - s * s);
      squares[i] = constant[i] + omega * ((T(4) / T(d)) * cross[i] + omega * spread);
      u += head[i] * s;
      radial += omega * own;
      second += own * s * squares[i];
      if (!velocity) continue;
      moved[i] += velocity[w * (d + 1) + i];
      rate_of_u += own * moved[i] + velocity[w * (d + 2) + i] * s;
    }
    if (reads_first) multiply({theta, d, w, 1, d + 1}, delta, pulled);
    value = u, pulled[d] = radial;
    second = trace * radial - T(2) * second;
    return rate_of_u - lane.evaluate(*this, &second, n);
  }

  __attribute__((noinline)) void backward(Index, V* in_theta, V* in_v) {
    V *const kept = run.end, *const direction = kept + at.direction;
    const auto& seeds = lane.seeds;
    const V a = seeds.of_value, c = seeds.of_tangent, e = call.sums ? seeds.of_second[0] : V{};
    const int bias = w * (d + 1), head = bias + w;
    V radial{};
    for (int k = 0; k < (reads_first ? d : 0); ++k)
      radial += kept[at.input + k] * (direction[k] = rate(k) * seeds.of_first[k]);
    radial = radial * (T(2) / T(d)) + trace * e;
    if (reads_first) multiply({theta, w, d, d + 1, 1}, direction, along);
    for (int i = 0; i < w; ++i) {
      const T omega = weight(i, d), h = theta[head + i];
      const V s = sigma[i], slope = T(1) - s * s, curve = T(-2) * s * slope;
      const V linear = (reads_first ? along[i] : V{}) + omega * radial + c * moved[i];
      const V own = h * a + (velocity ? velocity[head + i] : T(0)) * c, bent = e * squares[i];
      const V of_pre = own * slope + h * (curve * linear + (T(6) * s * s - T(2)) * slope * bent);
      const V of_square = h * e * curve, delta = kept[at.delta + i];
      kept[at.of_pre + i] = of_pre;
      kept[at.of_eta + i] = (omega * T(4) / T(d)) * of_square;
      kept[at.of_moved + i] = c * delta;
      of_squares[i] += of_square;
      in_theta[i * (d + 1) + d] +=
          delta * radial + of_square * ((T(4) / T(d)) * cross[i] + (2 * omega) * spread);
      in_theta[bias + i] += of_pre;
      in_theta[head + i] += a * s + slope * linear + curve * bent;
      in_v[bias + i] += c * delta;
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
  PNC_INLINE T rate(int k) const { return 2 * box[2 * d + k]; }
  PNC_INLINE T weight(int i, int j) const { return theta[i * (d + 1) + j]; }

  template <int Count>
  static PNC_INLINE void activate(V* pre, const T* bias) {
    V t[Count];
    PNC_UNROLL
    for (int r = 0; r < Count; ++r) t[r] = pre[r] + bias[r];
    L::tanh(t);
    PNC_UNROLL
    for (int r = 0; r < Count; ++r) pre[r] = t[r];
  }

  // Eight rows at a time, which keeps both multiply-add units busy.
  static __attribute__((noinline)) void multiply(const Matrix<T> m, const V* in, V* out) {
    const auto zero = [](int) PNC_LAMBDA { return V{}; };
    const auto read = [=](int j) PNC_LAMBDA { return in[j]; };
    const auto write = each_row([=](int i, V sum) PNC_LAMBDA { out[i] = sum; });
    int i = 0;
    for (; i + 8 <= m.rows; i += 8) dense_block<8, 0>(m, i, zero, read, write);
    for (; i + 2 <= m.rows; i += 2) dense_block<2, 0>(m, i, zero, read, write);
    if (i < m.rows) dense_block<1, 0>(m, i, zero, read, write);
  }

  void add_run(V* in_theta, V* in_v) {
    const auto add = [&](int left, int right, int columns, V* totals) {
      Slope<L>::add_block(run, {0, w, columns, left, right}, totals, d + 1);
    };
    add(at.of_pre, at.input, d + 1, in_theta);
    if (reads_first) add(at.delta, at.direction, d, in_theta);
    if (call.sums) add(at.of_eta, at.eta, d, in_theta);
    if (velocity) add(at.of_moved, at.input, d + 1, in_v);
    run.end = run.first;
  }
};

}  // namespace pnc::PNC_ISA
