// The loops over the neurons of one tanh layer, at several lanes of points. They take nearly all
// the time of one_layer.hpp's kernels.
//
// Their blocks are shaped to store seldom: on some processors, a store holds up the multiply-adds.
#pragma once

#include "cpu/abreast.hpp"
#include "cpu/channels.hpp"
#include "cpu/products.hpp"
#include "cpu/staged_tanh.hpp"

namespace pnc::PNC_ISA {

template <class L>
struct Neurons {
  static constexpr int kLanes = 4;
  using T = typename L::T;
  using V = typename L::V;
  using Slot = typename Abreast<L, kLanes>::V;
  int width, inputs;

  // Writes their tanh, from a matrix and the biases after it, which may be `Scaled`.
  template <bool Scaled>
  __attribute__((noinline)) void activate(const T* matrix, const Slot* input, Slot* values) const {
    constexpr int abreast = kRegisters / 8;
    const Index inputs = this->inputs;
    const T* const bias = matrix + width * inputs;
    for (int lane = 0; lane < kLanes; lane += abreast) {
      const V *const first = input->lanes + lane, *const end = first + kLanes * inputs;
      V* const to = values->lanes + lane;
      const auto combine = [&](Index i, V* pre) PNC_LAMBDA {
        const T* entry = matrix + i * inputs;
        PNC_UNROLL
        for (int g = 0; g < abreast; ++g) pre[g] = bias[i] + *entry * first[g];
        for (const V* in = first + kLanes; ++entry, in < end; in += kLanes) {
          PNC_UNROLL
          for (int g = 0; g < abreast; ++g) pre[g] += *entry * in[g];
        }
      };
      tanh_in_stages<L, abreast, Scaled, Scaled>(
          width, combine, [&](Index i, int g, V value) PNC_LAMBDA { to[kLanes * i + g] = value; });
    }
  }

  // Adds them to the sums at the first `used` lanes, for channels whose orders are `Most` at most.
  // A block's functions of one order stay in registers, and beyond the second order so does tanh'.
  template <int Most>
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
          if (order > highest) break;
          PNC_UNROLL
          for (int n = 0; n < count; ++n) {
            const V s = order == 1 ? f[n] : own[n % 2 + n / 2 * kLanes];
            if (order == 1) g[n] = T(1) - s * s;
            f[n] = order ? tanh_factor<T>(order, g[n], order % 2 ? g[n] : s * g[n]) : s;
          }
          for (V* const end = first + kLanes * ends[order]; sum < end;
               sum += kLanes, row += row_step) {
            V total[2] = {sum[0], sum[1]};
            PNC_UNROLL
            for (int n = 0; n < count; ++n) L::accumulate(total[n % 2], L::splat(row[n / 2]), f[n]);
            sum[0] = total[0], sum[1] = total[1];
          }
          asm("" ::: "memory");  // else the compiler would keep all of s too, and spill
        }
      }
    });
  }

  // Adds the rows of J, times `factor`, to the totals. The first layer's lack the head as a factor.
  __attribute__((noinline)) void add_rows(const Slot& factor, const Slot* input, const Slot* values,
                                          V* totals) const {
    const Index w = width, inputs = this->inputs;
    in_parts<kRegisters / 8>(int(w), [&](Index i, auto part) PNC_LAMBDA {
      constexpr int rows = part;
      V gain[rows][kLanes], *const bias = totals + w * inputs + i, *const head = bias + w;
      V in_head[rows];
      PNC_UNROLL
      for (int n = 0; n < rows * kLanes; ++n)
        gain[n % rows][n / rows] = values[i + n % rows].lanes[n / rows];
      PNC_UNROLL
      for (int r = 0; r < rows; ++r) in_head[r] = head[r];
      PNC_UNROLL
      for (int n = 0; n < rows * kLanes; ++n) {
        const V s = L::held(gain[n % rows][n / rows]);
        const V product = L::held(factor.lanes[n / rows] * s);
        in_head[n % rows] += product;
        gain[n % rows][n / rows] = factor.lanes[n / rows] - product * s;
      }
      PNC_UNROLL
      for (int r = 0; r < rows; ++r) {
        head[r] = in_head[r];
        bias[r] += (gain[r][0] + gain[r][1]) + (gain[r][2] + gain[r][3]);
      }
      for (Index j = 0; j < inputs; ++j) {
        V sum[rows], *const total = totals + i * inputs + j;
        PNC_UNROLL
        for (int r = 0; r < rows; ++r) sum[r] = total[r * inputs];
        PNC_UNROLL
        for (int n = 0; n < rows * kLanes; ++n)
          L::accumulate(sum[n % rows], gain[n % rows][n / rows], input[j].lanes[n / rows]);
        PNC_UNROLL
        for (int r = 0; r < rows; ++r) total[r * inputs] = sum[r];
      }
    });
  }
};

}  // namespace pnc::PNC_ISA
