// The loops over the neurons of one tanh layer, at several lanes of points. They take nearly all
// the time of one_layer.hpp's kernels.
//
// The channels' blocks are shaped to store seldom: on some processors, a store holds up the
// multiply-adds.
#pragma once

#include "cpu/abreast.hpp"
#include "cpu/channels.hpp"
#include "cpu/products.hpp"
#include "cpu/staged_tanh.hpp"

namespace pnc::PNC_ISA {

template <class L>
struct Neurons {
  static constexpr int kLanes = 4;
  static constexpr int kMostUnrolled = 6;  // inputs; so short a loop would not pay for itself
  using T = typename L::T;
  using V = typename L::V;
  using Slot = typename Abreast<L, kLanes>::V;
  int width, inputs;

  // Rows of J that wait to be added to the totals. The first layer's lack the head as a factor.
  struct Rows {
    Slot* given;  // a factor for each point, and then the inputs there
    V* totals;
  };

  // Writes their tanh at the lanes from `first`, from a matrix and the biases after it, which may
  // be `Scaled`.
  template <bool Scaled>
  __attribute__((noinline)) void activate(const T* matrix, const Slot* input, Slot* values,
                                          int first = 0) const {
    for (int lane = first; lane < kLanes; lane += kAbreast) {
      const Steps<0> steps(*this, lane, values);
      tanh_in_stages<L, kAbreast, Scaled, Scaled>(width, steps.combine(matrix, input),
                                                  steps.store());
    }
  }

  // Adds the rows at the points that `values` are of.
  __attribute__((noinline)) void add_rows(const Rows rows, Slot* values) const {
    const auto add = Steps<0>(*this, 0, values).add(rows);
    for (Index i = 0, count = width; i < count; ++i) add(i);
  }

  // add_rows, and then activate<true>, in one loop. The first is bound by the caches and the second
  // by arithmetic, so each fills the other's gaps.
  template <int Inputs = kMostUnrolled>
  __attribute__((noinline)) void add_rows_and_activate(const Rows rows, const T* scaled,
                                                       const Slot* input, Slot* values) const {
    if constexpr (Inputs > 0)
      if (inputs != Inputs) return add_rows_and_activate<Inputs - 1>(rows, scaled, input, values);
    const Steps<Inputs> steps(*this, 0, values);
    tanh_in_stages<L, kAbreast, true, kAbreast>(width, steps.combine(scaled, input), steps.store(),
                                                steps.add(rows));
    if constexpr (kAbreast < kLanes) activate<true>(scaled, input, values, kAbreast);
  }

  // Adds tanh to the sums at the first `used` lanes, for channels whose orders are `Most` at most.
  // A block's functions of one order stay in registers, and beyond the second order so does tanh'.
  // If `Joined`, the one channel of the second order is added to the one before it. That saves a
  // product.
  template <int Most, bool Joined = false>
  __attribute__((noinline)) void add_channels(const Channels<T>& channels, const T* weights,
                                              const Slot* values, Slot* sums, int used) const {
    constexpr int block = Most > 2 ? kRegisters * 3 / 16 : kRegisters == 32 ? 8 : 6;
    const Index row_step = channels.step();
    const int highest = channels.highest, *const ends = channels.first + 1;
    in_parts<block>(width, [&](int i, auto part) PNC_LAMBDA {
      for (int lane = 0; lane < used; lane += 2) {
        constexpr int count = 2 * part;
        const V* const own = values[i].lanes + lane;
        const T* row = weights + i;
        V f[count], g[count], *const first = sums->lanes + lane, *sum = first;
        PNC_UNROLL
        for (int order = 0; order <= Most; ++order) {
          if (!Joined && order > highest) break;
          PNC_UNROLL
          for (int n = 0; n < count; ++n) {
            const V s = order == 1 ? f[n] : own[n % 2 + n / 2 * kLanes];
            if (order == 1) g[n] = T(1) - s * s;
            f[n] = order ? tanh_factor<T>(order, g[n], order % 2 ? g[n] : s * g[n]) : s;
          }
          for (V* const end = first + kLanes * (ends[order] - (Joined && order)); sum < end;
               sum += kLanes, row += row_step) {
            V total[2] = {sum[0], sum[1]};
            PNC_UNROLL
            for (int n = 0; n < count; ++n) L::accumulate(total[n % 2], L::splat(row[n / 2]), f[n]);
            sum[0] = total[0], sum[1] = total[1];
          }
          asm("" ::: "memory");  // else the compiler would keep all of s too, and spill
        }
        if constexpr (Joined) {
          V total[2] = {sum[0], sum[1]};
          PNC_UNROLL
          for (int n = 0; n < count; ++n) {
            const V both = row[n / 2] + row[row_step + n / 2] * own[n % 2 + n / 2 * kLanes];
            L::accumulate(total[n % 2], both, f[n]);
          }
          sum[0] = total[0], sum[1] = total[1];
        }
      }
    });
  }

 private:
  static constexpr int kAbreast = kRegisters / 8;

  // The work on neuron i, at kAbreast lanes. Unless `Inputs` is 0, it is their number.
  template <int Inputs>
  struct Steps {
    const Index width, inputs;
    const int lane;
    V* const values;

    Steps(const Neurons& all, int first, Slot* slots)
        : width(all.width),
          inputs(Inputs ? Inputs : all.inputs),
          lane(first),
          values(slots->lanes + first) {}

    // Calls body(j) for each input from `First` on.
    template <int First, class Body>
    PNC_INLINE void for_inputs(Body body) const {
      if constexpr (Inputs) {
        PNC_UNROLL
        for (int j = First; j < Inputs; ++j) body(j);
      } else {
        for (Index j = First; j < inputs; ++j) body(j);
      }
    }

    PNC_INLINE auto combine(const T* matrix, const Slot* input) const {
      return [*this, matrix, in = input->lanes + lane](Index i, V* pre) PNC_LAMBDA {
        const T *const entry = matrix + i * inputs, bias = (matrix + width * inputs)[i];
        PNC_UNROLL
        for (int g = 0; g < kAbreast; ++g) pre[g] = bias + *entry * in[g];
        for_inputs<1>([&](Index j) PNC_LAMBDA {
          PNC_UNROLL
          for (int g = 0; g < kAbreast; ++g) pre[g] += entry[j] * in[kLanes * j + g];
        });
      };
    }

    PNC_INLINE auto store() const {
      return [to = values](Index i, int g, V value) PNC_LAMBDA { to[kLanes * i + g] = value; };
    }

    // At all the lanes, so it is for the steps from lane 0.
    PNC_INLINE auto add(const Rows rows) const {
      return [*this, totals = rows.totals, given = rows.given->lanes](Index i) PNC_LAMBDA {
        V *const bias = totals + width * inputs, *const head = bias + width;
        V gain[kLanes], in_head = head[i], in_bias = bias[i];
        PNC_UNROLL
        for (int g = 0; g < kLanes; ++g) {
          const V s = L::held(values[kLanes * i + g]), factor = L::held(given[g]);
          const V product = L::held(factor * s);
          gain[g] = factor - product * s;
          in_head += product, in_bias += gain[g];
        }
        head[i] = in_head, bias[i] = in_bias;
        for_inputs<0>([&](Index j) PNC_LAMBDA {
          V sum = totals[i * inputs + j];
          PNC_UNROLL
          for (int g = 0; g < kLanes; ++g) sum += gain[g] * given[kLanes * (1 + j) + g];
          totals[i * inputs + j] = sum;
        });
      };
    }
  };
};

}  // namespace pnc::PNC_ISA
