// The model of terms at one lane of points: its jet, J v, and their gradients.
//
// Its axes are the scaled coordinates y, and then some fixed combinations of them, its rows. Each
// site reads a few axes through a layer of neurons. The channel z_k sums the sites' k-th outputs,
// and u = sum_k w_k rho_k(z_k). A site's first neuron is linear, then come its squares and its
// waves, which are sines, and the rest are tanh; each is less a fixed level. The first channel is
// linear, the next `products` are exp, and the rest tanh.
//
// theta has, for each site, its neurons' weights [W,reach+1] with the bias last, and its outputs
// [W,K]; then the channels' offsets [K] and weights [K]. A dense model adds y B to the channels and
// y Q y to the first of them, and ends with B [d,K] and Q [d,d].
//
// The call's `box` has the centre [d], the inverse units [d], the levels [W], the rows [rows,d],
// and the axes that each site reads [sites,reach], where the number of axes stands for none. After
// its `terms`, the table goes on with (sum, site, 64 a + b, c): c times the site's second
// derivative in its inputs a and b belongs to the sum. These are ordered by site and then by sum,
// and end with the site -1.
#pragma once

#include "model/dense.hpp"

namespace pnc {

// Where each quantity starts among a lane's slots. One with two indices has the channel or the
// neuron last.
struct TermsSlots {
  int x, y, hidden, step;  // `hidden` has each neuron's state, and the next site's lie `step` on
  int z, moved, slopes,
      bends;           // the channels; their rates, gradients and sums of second derivatives
  int rho1, rho2;      // u's derivatives in the channels
  int first, seconds;  // u's gradient, and the call's sums of second derivatives
  int left, right;     // a site's factors by neuron, and by channel
  int pulled_slopes, pulled_y, pulled, entries, moving, count;

  // Only with `keeps` can a pullback follow the forward pass.
  PNC_INLINE TermsSlots(const Shape& s, int sums, bool keeps) {
    count = 0;
    const auto take = [&](int size) PNC_LAMBDA { return (count += size) - size; };
    const int d = s.dim, axes = s.axes() + 1, w = s.width, k = s.sites.channels, r = s.sites.reach;
    const int spare = 2 * d * s.sites.dense;
    x = take(d), y = take(axes), step = keeps ? w : 0,
    hidden = take(w + (s.sites.count - 1) * step);
    z = take(k), moved = take(k), slopes = take(axes * k), bends = take(sums * k);
    rho1 = take(k), rho2 = take(k), first = take(d), seconds = take(sums);
    left = take(int(greater((r + 3) * w, spare))), right = take(keeps * ((r + 2) * k + spare));
    pulled_slopes = take(keeps * axes * k), pulled_y = take(keeps * axes);
    pulled = take(keeps * (r + 3) * w), entries = take(keeps * int(greater((r + 1) * w, 2 * k)));
    moving = take(keeps * k);
  }
};

// The points are in the slots from `at.x`. `velocity` may be null.
template <class L>
struct TermsPass {
  using T = typename L::T;
  using V = typename L::V;
  using State = typename L::State;
  static constexpr int kLargestExponent = 15;  // beyond it, an exp channel is constant

  Shape shape;
  TermsSlots at;
  const T *box, *theta, *velocity, *table;
  int terms, sums;
  State state;
  V value, moved;            // u and J v
  bool derivatives = false;  // whether the last forward pass found them

  PNC_INLINE V coordinate(int k) const { return state[at.x + k]; }
  PNC_INLINE V first(int k) const { return state[at.first + k]; }
  PNC_INLINE V second(int sum) const { return state[at.seconds + sum]; }

  // Sets u and J v; and if asked, the derivatives.
  PNC_INLINE void run(bool with_derivatives) {
    derivatives = with_derivatives;
    start_channels();
    const T* bend = derivatives && sums ? table + 4 * terms : nullptr;
    PNC_ROLLED
    for (int site = 0; site < shape.sites.count; ++site) bend = add_site(site, bend);
    if (derivatives) fold_rows(state + at.slopes, channels());
    if (shape.sites.dense) add_dense();
    join_channels();
  }

  // After run(), adds the gradients of a weighted sum of the jet's entries and J v. `weights` is as
  // in pullback.hpp. `in_theta` and `in_v` sum over the points: sum(offset, count, entries) those
  // entries, and products(offset, rows, columns, count, left, right) so many outer products. If
  // asked, the gradient in x is left from `at.pulled_y`.
  template <class Weights, class Totals, class RateTotals>
  PNC_INLINE void pull_back(const Weights& weights, const Totals& in_theta, const RateTotals& in_v,
                            bool in_x) const {
    pull_channels(weights, in_theta, in_v);
    const State pulled_y = state + at.pulled_y;
    if (in_x) clear(pulled_y, shape.axes() + 1);
    if (shape.sites.dense) pull_dense(weights, in_theta, in_v, in_x);
    const T* bend = derivatives && sums ? table + 4 * terms : nullptr;
    PNC_ROLLED
    for (int site = 0; site < shape.sites.count; ++site)
      bend = pull_site(site, bend, weights, in_theta, in_v, in_x);
    if (!in_x) return;
    fold_rows(pulled_y, 1);
    PNC_ROLLED
    for (int i = 0; i < shape.dim; ++i) pulled_y[i] = pulled_y[i] * inverse_unit(i);
  }

 private:
  using Lane = typename L::Base::V;
  struct Activated {
    V value, first, second, third;  // a function with its derivatives
  };

  PNC_INLINE int channels() const { return shape.sites.channels; }
  PNC_INLINE int first_tanh() const { return 1 + shape.sites.squares + shape.sites.waves; }
  PNC_INLINE int reach() const { return shape.sites.reach; }
  PNC_INLINE T inverse_unit(int i) const { return box[shape.dim + i]; }
  PNC_INLINE T level(int f) const { return box[2 * shape.dim + f]; }
  PNC_INLINE const T* rows() const { return box + 2 * shape.dim + shape.width; }
  PNC_INLINE int input(int site, int a) const {
    return int(rows()[shape.sites.rows * shape.dim + site * reach() + a]);
  }
  PNC_INLINE int outputs_offset() const { return shape.width * (reach() + 1); }
  PNC_INLINE int top() const { return shape.sites.count * shape.site_size(); }
  PNC_INLINE int linear_offset() const { return top() + 2 * channels(); }
  PNC_INLINE int quadratic_offset() const { return linear_offset() + shape.dim * channels(); }

  static PNC_INLINE Matrix<T> by_rows(const T* entries, int rows, int columns) {
    return {entries, rows, columns, columns, 1};
  }
  static PNC_INLINE Matrix<T> transposed(const T* entries, int rows, int columns) {
    return {entries, columns, rows, 1, columns};
  }

  static PNC_INLINE void clear(State slots, int count) {
    PNC_ROLLED
    for (int n = 0; n < count; ++n) L::clear(slots[n]);
  }

  // Adds the matrix times `in` to `out`; the entries of both lie `step` apart.
  static PNC_OUTLINE void multiply_add(const Matrix<T> matrix, State in, State out, int step = 1) {
    dense<0, 0, 4>(
        matrix, [=](int i) PNC_LAMBDA -> V { return out[i * step]; },
        [=](int j) PNC_LAMBDA -> V { return in[j * step]; },
        each_row([=](int i, const V& sum) PNC_LAMBDA { out[i * step] = sum; }));
  }

  static PNC_OUTLINE void multiply(const Matrix<T> matrix, State in, State out) {
    dense<0, 0, 4>(
        matrix, [](int) PNC_LAMBDA { return L::splat(0); },
        [=](int j) PNC_LAMBDA -> V { return in[j]; },
        each_row([=](int i, const V& sum) PNC_LAMBDA { out[i] = sum; }));
  }

  static PNC_INLINE V tanh(const V& argument) {
    V values[1] = {argument};
    L::tanh(values);
    return values[0];
  }

  static PNC_INLINE Activated from_tanh(const V& h) {
    const V first = T(1) - h * h, second = T(-2) * h * first;
    return {h, first, second, T(-2) * (first * first + h * second)};
  }

  // Calls body(f, activated) for each of a site's neurons.
  template <class Body>
  PNC_INLINE void for_neurons(State hidden, Body body) const {
    const V zero = L::splat(0);
    body(0, Activated{hidden[0], L::splat(1), zero, zero});
    const int squares = shape.sites.squares, width = shape.width;
    PNC_ROLLED
    for (int f = 1; f <= squares; ++f) {
      const V p = hidden[f];
      body(f, Activated{p * p, p + p, L::splat(2), zero});
    }
    const int plain = first_tanh();
    PNC_ROLLED
    for (int f = squares + 1; f < plain; ++f) {
      V cosine, sine;
      L::turn(T(0.15915494309189533577) * hidden[f], cosine, sine);
      body(f, Activated{sine, cosine, -sine, -cosine});
    }
    PNC_ROLLED
    for (int f = plain; f < width; ++f) body(f, from_tanh(hidden[f]));
  }

  PNC_INLINE Activated channel(int k) const {
    const V z = state[at.z + k];
    if (!k) return {z, L::splat(1), L::splat(0), L::splat(0)};
    if (k > shape.sites.products) return from_tanh(tanh(z));
    const Lane most = L::Base::splat(kLargestExponent), zero = L::Base::splat(0);
    const V e = L::map([=](Lane a) PNC_LAMBDA { return L::Base::exp(a > most ? most : a); }, z);
    const V slope = L::map([=](Lane a, Lane b) PNC_LAMBDA { return a > most ? zero : b; }, z, e);
    return {e, slope, slope, slope};
  }

  // Puts a site's inputs in `to`, followed by 1.
  PNC_INLINE void gather_inputs(int site, State to) const {
    for (int a = 0; a < reach(); ++a) to[a] = state[at.y + input(site, a)];
    to[reach()] = L::splat(1);
  }

  // Adds what belongs to the rows to the coordinates that make them, for so many columns.
  PNC_INLINE void fold_rows(State by_axis, int columns) const {
    if (!shape.sites.rows) return;
    PNC_ROLLED
    for (int k = 0; k < columns; ++k)
      multiply_add(transposed(rows(), shape.sites.rows, shape.dim),
                   by_axis + (shape.dim * columns + k), by_axis + k, columns);
  }

  template <class Body>
  PNC_INLINE void for_terms(Body body) const {
    PNC_ROLLED
    for (const T *term = table, *end = table + 4 * terms; term < end; term += 4) {
      const int i = int(term[1]), j = int(term[2]);
      body(int(term[0]), i, j, term[3] * inverse_unit(i) * inverse_unit(j));
    }
  }

  // The end of the table's run for the site and the sum at `bend`.
  static PNC_INLINE const T* end_of_run(const T* bend) {
    const T* end = bend + 4;
    while (end[0] == bend[0] && end[1] == bend[1]) end += 4;
    return end;
  }

  // What the run's sum takes of a neuron's second derivative, for its weights.
  PNC_INLINE T curvature(const T* bend, const T* end, const T* neuron) const {
    T total = 0;
    PNC_ROLLED
    for (; bend < end; bend += 4)
      total += bend[3] * neuron[first_of(bend)] * neuron[second_of(bend)];
    return total;
  }
  static PNC_INLINE int first_of(const T* bend) { return int(bend[2]) >> 6; }
  static PNC_INLINE int second_of(const T* bend) { return int(bend[2]) & 63; }

  PNC_OUTLINE void start_channels() const {
    const State s = state;
    const int d = shape.dim;
    PNC_ROLLED
    for (int i = 0; i < d; ++i) s[at.y + i] = (s[at.x + i] - box[i]) * inverse_unit(i);
    multiply(by_rows(rows(), shape.sites.rows, d), s + at.y, s + (at.y + d));
    L::clear(s[at.y + shape.axes()]);
    for (int k = 0; k < channels(); ++k) {
      s[at.z + k] = L::splat(theta[top() + k]);
      s[at.moved + k] = L::splat(velocity ? velocity[top() + k] : 0);
    }
    if (derivatives) clear(s + at.slopes, at.rho1 - at.slopes);
  }

  // It returns where the next site's part of the table starts.
  PNC_OUTLINE const T* add_site(int site, const T* bend) const {
    const int w = shape.width, k = channels(), r = reach();
    const T* const own = theta + site * shape.site_size();
    const T* const rate = velocity ? velocity + site * shape.site_size() : nullptr;
    const State s = state, hidden = s + (at.hidden + site * at.step);
    const State values = s + at.left, moved = values + w, second = moved + w, firsts = second + w;
    const Matrix<T> outputs = transposed(own + outputs_offset(), w, k);
    gather_inputs(site, second);
    multiply(by_rows(own, w, r + 1), second, hidden);
    if (rate) multiply(by_rows(rate, w, r + 1), second, moved);
    for (int f = first_tanh(); f < w; ++f) hidden[f] = tanh(hidden[f]);
    for_neurons(hidden, [&](int f, const Activated& h) PNC_LAMBDA {
      values[f] = h.value - level(f);
      if (rate) moved[f] = moved[f] * h.first;
      if (!derivatives) return;
      second[f] = h.second;
      PNC_ROLLED
      for (int a = 0; a < r; ++a) firsts[a * w + f] = own[f * (r + 1) + a] * h.first;
    });
    multiply_add(outputs, values, s + at.z);
    if (rate) {
      multiply_add(outputs, moved, s + at.moved);
      multiply_add(transposed(rate + outputs_offset(), w, k), values, s + at.moved);
    }
    if (!derivatives) return bend;
    PNC_ROLLED
    for (int a = 0; a < r; ++a)
      multiply_add(outputs, firsts + a * w, s + (at.slopes + input(site, a) * k));
    for (const T* end; bend && int(bend[1]) == site; bend = end) {
      end = end_of_run(bend);
      PNC_ROLLED
      for (int f = 0; f < w; ++f) values[f] = curvature(bend, end, own + f * (r + 1)) * second[f];
      multiply_add(outputs, values, s + (at.bends + int(bend[0]) * k));
    }
    return bend;
  }

  // Puts (Q + Q^T) in into `out`.
  PNC_INLINE void multiply_symmetric(const T* parameters, State in, State out) const {
    const T* const q = parameters + quadratic_offset();
    multiply(by_rows(q, shape.dim, shape.dim), in, out);
    multiply_add(transposed(q, shape.dim, shape.dim), in, out);
  }

  // Adds y B and y Q y for those parameters to the channels in `to`. It leaves the gradient of the
  // second from `at.left`.
  PNC_INLINE void add_forms(const T* parameters, State to) const {
    const State y = state + at.y, slope = state + at.left;
    multiply_add(transposed(parameters + linear_offset(), shape.dim, channels()), y, to);
    multiply_symmetric(parameters, y, slope);
    V twice = L::splat(0);
    PNC_ROLLED
    for (int i = 0; i < shape.dim; ++i) twice += y[i] * slope[i];
    to[0] += T(0.5) * twice;
  }

  PNC_OUTLINE void add_dense() const {
    const State s = state;
    const int d = shape.dim, k = channels();
    if (velocity) add_forms(velocity, s + at.moved);
    add_forms(theta, s + at.z);
    if (!derivatives) return;
    PNC_ROLLED
    for (int n = 0; n < d * k; ++n) s[at.slopes + n] += L::splat(theta[linear_offset() + n]);
    PNC_ROLLED
    for (int i = 0; i < d; ++i) s[at.slopes + i * k] += s[at.left + i];
    const T* const q = theta + quadratic_offset();
    for_terms([&](int sum, int i, int j, T weight) PNC_LAMBDA {
      s[at.bends + sum * k] += L::splat(weight * (q[i * d + j] + q[j * d + i]));
    });
  }

  PNC_INLINE V dot(State a, State b) const {
    V total = a[0] * b[0];
    for (int k = 1; k < channels(); ++k) total += a[k] * b[k];
    return total;
  }

  PNC_OUTLINE void join_channels() {
    const State s = state, rho1 = s + at.rho1, rho2 = s + at.rho2;
    const int count = channels();
    L::clear(value), L::clear(moved);
    PNC_ROLLED
    for (int k = 0; k < count; ++k) {
      const Activated rho = channel(k);
      const T weight = theta[top() + count + k];
      value += weight * rho.value;
      rho1[k] = weight * rho.first, rho2[k] = weight * rho.second;
      if (velocity) moved += velocity[top() + count + k] * rho.value + rho1[k] * s[at.moved + k];
    }
    if (!derivatives) return;
    PNC_ROLLED
    for (int i = 0; i < shape.dim; ++i)
      s[at.first + i] = inverse_unit(i) * dot(rho1, s + (at.slopes + i * count));
    PNC_ROLLED
    for (int sum = 0; sum < sums; ++sum)
      s[at.seconds + sum] = dot(rho1, s + (at.bends + sum * count));
    for_terms([&](int sum, int i, int j, T weight) PNC_LAMBDA {
      const State a = s + (at.slopes + i * count), b = s + (at.slopes + j * count);
      V total = L::splat(0);
      PNC_ROLLED
      for (int k = 1; k < count; ++k) total += rho2[k] * a[k] * b[k];
      s[at.seconds + sum] += weight * total;
    });
  }

  // Finds the adjoints of the channels from `at.right`, followed by rho1; those of their rates from
  // `at.moving`; and those of their gradients.
  template <class Weights, class Totals, class RateTotals>
  PNC_OUTLINE void pull_channels(const Weights& weights, const Totals& in_theta,
                                 const RateTotals& in_v) const {
    const State s = state, slopes = s + at.slopes, pulled = s + at.pulled_slopes;
    const State of_z = s + at.right, entries = s + at.entries;
    const int count = channels(), d = shape.dim;
    const V of_value = weights.value(), of_rate = velocity ? weights.tangent() : L::splat(0);
    // Until each channel's turn, these hold the factors of rho's first derivative, and twice those
    // of its second.
    const State linear = of_z, quadratic = of_z + count;
    PNC_ROLLED
    for (int k = 0; k < count; ++k) linear[k] = of_rate * s[at.moved + k], L::clear(quadratic[k]);
    if (derivatives) {
      clear(pulled, (shape.axes() + 1) * count);
      for_terms([&](int sum, int i, int j, T weight) PNC_LAMBDA {
        const V given = weight * weights.second(sum);
        PNC_ROLLED
        for (int k = 1; k < count; ++k) {
          pulled[i * count + k] += given * slopes[j * count + k];
          pulled[j * count + k] += given * slopes[i * count + k];
        }
      });
      PNC_ROLLED
      for (int i = 0; i < d; ++i) {
        const V given = inverse_unit(i) * weights.first(i);
        PNC_ROLLED
        for (int k = 0, n = i * count; k < count; ++k, ++n) {
          linear[k] += given * slopes[n], quadratic[k] += pulled[n] * slopes[n];
          pulled[n] = s[at.rho1 + k] * given + s[at.rho2 + k] * pulled[n];
        }
      }
      PNC_ROLLED
      for (int sum = 0; sum < sums; ++sum) {
        const V given = weights.second(sum);
        PNC_ROLLED
        for (int k = 0; k < count; ++k) linear[k] += given * s[at.bends + sum * count + k];
      }
      for (int k = 0; k < (shape.sites.rows ? count : 0); ++k)
        multiply_add(by_rows(rows(), shape.sites.rows, d), pulled + k, pulled + (d * count + k),
                     count);
    }
    PNC_ROLLED
    for (int k = 0; k < count; ++k) {
      const Activated rho = channel(k);
      const V a = linear[k], b = T(0.5) * quadratic[k];
      entries[k] = of_value * rho.value + a * rho.first + b * rho.second;
      entries[count + k] = of_rate * rho.value;
      of_z[k] = theta[top() + count + k] * (of_value * rho.first + a * rho.second + b * rho.third);
      if (velocity) of_z[k] += velocity[top() + count + k] * (of_rate * rho.first);
      of_z[count + k] = s[at.rho1 + k], s[at.moving + k] = of_rate * s[at.rho1 + k];
    }
    in_theta.sum(top(), count, of_z), in_theta.sum(top() + count, count, entries);
    if (velocity)
      in_v.sum(top(), count, s + at.moving), in_v.sum(top() + count, count, entries + count);
  }

  template <class Weights, class Totals, class RateTotals>
  PNC_OUTLINE void pull_dense(const Weights& weights, const Totals& in_theta,
                              const RateTotals& in_v, bool in_x) const {
    const int d = shape.dim, k = channels(), linear = linear_offset(), q = quadratic_offset();
    const State s = state, y = s + at.y, of_z = s + at.right, moving = s + at.moving;
    const State left = s + at.left, right = of_z + (reach() + 2) * k, pulled_y = s + at.pulled_y;
    // Adds the gradient in y of the forms of those parameters, once `left` holds Q's factor.
    const auto pull_y = [&](const T* parameters, State of_channels) PNC_LAMBDA {
      multiply_add(by_rows(parameters + linear, d, k), of_channels, pulled_y);
      multiply_symmetric(parameters, left, left + d);
      PNC_ROLLED
      for (int i = 0; i < d; ++i) pulled_y[i] += left[d + i];
    };
    PNC_ROLLED
    for (int i = 0; i < d; ++i) {
      right[d + i] = derivatives ? V(s[at.pulled_slopes + i * k]) : L::splat(0);
      left[i] = of_z[0] * y[i] + right[d + i], left[d + i] = y[i], right[i] = y[i];
    }
    in_theta.products(linear, d, k, 1, y, of_z);
    in_theta.products(q, d, d, 1 + derivatives, left, right);
    if (in_x) pull_y(theta, of_z);
    if (derivatives) {
      in_theta.sum(linear, d * k, s + at.pulled_slopes);
      for_terms([&](int sum, int i, int j, T weight) PNC_LAMBDA {
        left[0] = weight * weights.second(sum) * s[at.rho1];
        in_theta.sum(q + i * d + j, 1, left), in_theta.sum(q + j * d + i, 1, left);
      });
    }
    if (!velocity) return;
    PNC_ROLLED
    for (int i = 0; i < d; ++i) left[i] = moving[0] * y[i];
    in_v.products(linear, d, k, 1, y, moving), in_v.products(q, d, d, 1, left, y);
    if (in_x) pull_y(velocity, moving);
  }

  template <class Weights, class Totals, class RateTotals>
  PNC_OUTLINE const T* pull_site(int site, const T* bend, const Weights& weights,
                                 const Totals& in_theta, const RateTotals& in_v, bool in_x) const {
    const int w = shape.width, k = channels(), r = reach(), offset = site * shape.site_size();
    const int slopes = derivatives ? r : 0;
    const T *const own = theta + offset, *const rate = velocity ? velocity + offset : nullptr;
    const State s = state, hidden = s + (at.hidden + site * at.step), entries = s + at.entries;
    const State left = s + at.left, right = s + at.right;
    // Each neuron's outputs times the channels' adjoints, rho1, the adjoints of the gradient along
    // each input; and last, its rates of those outputs times the adjoints of the channels' rates.
    const State of_h = s + at.pulled, effect = of_h + w, of_slopes = effect + w;
    const State by_rate = of_slopes + r * w, moved = left + (r + 2) * w;
    const V of_rate = rate ? weights.tangent() : L::splat(0);
    PNC_ROLLED
    for (int a = 0; a < slopes; ++a) {
      const State from = s + (at.pulled_slopes + input(site, a) * k);
      PNC_ROLLED
      for (int n = 0; n < k; ++n) right[(2 + a) * k + n] = from[n];
    }
    PNC_ROLLED
    for (int n = 0; n < 2 + slopes; ++n)
      multiply(by_rows(own + outputs_offset(), w, k), right + n * k, of_h + n * w);
    if (rate) {
      multiply_add(by_rows(rate + outputs_offset(), w, k), s + at.moving, of_h);
      gather_inputs(site, entries);
      multiply(by_rows(rate, w, r + 1), entries, moved);
    }
    const T *const bends = bend, *last = bend;
    while (last && int(last[1]) == site) last += 4;
    for_neurons(hidden, [&](int f, const Activated& h) PNC_LAMBDA {
      const T* const neuron = own + f * (r + 1);
      const State entry = entries + f * (r + 1);
      // The factors of the neuron's first derivative, with and without its effect, and of its
      // second.
      const V rated = rate ? of_rate * moved[f] : L::splat(0);
      V of_first = effect[f] * rated, bent = L::splat(0);
      PNC_ROLLED
      for (int a = 0; a < r; ++a) {
        if (!derivatives) {
          L::clear(entry[a]);
          continue;
        }
        const V given = of_slopes[a * w + f];
        of_first += neuron[a] * given;
        entry[a] = h.first * given, left[(2 + a) * w + f] = neuron[a] * h.first;
      }
      const V curved = effect[f] * h.second;
      PNC_ROLLED
      for (const T* term = bends; term < last; term += 4) {
        const int a = first_of(term), b = second_of(term);
        const V given = weights.second(int(term[0])), push = given * curved;
        bent += (term[3] * neuron[a] * neuron[b]) * given;
        if (a != b) entry[b] += (term[3] * neuron[a]) * push;
        entry[a] += (term[3] * neuron[b] * T(1 + (a == b))) * push;
      }
      left[f] = h.value - level(f), left[w + f] = h.first * rated + h.second * bent;
      const V of_p = h.first * of_h[f] + h.second * of_first + h.third * (effect[f] * bent);
      by_rate[f] = of_rate * effect[f] * h.first, of_h[f] = of_p, entry[r] = of_p;
      PNC_ROLLED
      for (int a = 0; a < r; ++a) entry[a] += of_p * s[at.y + input(site, a)];
    });
    in_theta.sum(offset, outputs_offset(), entries);
    in_theta.products(offset + outputs_offset(), w, k, 2 + slopes, left, right);
    if (rate) {
      gather_inputs(site, entries);
      in_v.products(offset, w, r + 1, 1, by_rate, entries);
      in_v.products(offset + outputs_offset(), w, k, 1, left, s + at.moving);
    }
    if (in_x) {
      multiply(transposed(own, w, r + 1), of_h, entries);
      if (rate) multiply_add(transposed(rate, w, r + 1), by_rate, entries);
      PNC_ROLLED
      for (int a = 0; a < r; ++a) s[at.pulled_y + input(site, a)] += entries[a];
    }
    return last;
  }
};

}  // namespace pnc
