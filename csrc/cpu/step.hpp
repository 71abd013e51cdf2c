// The step kernel: a residual R at some points, and one step from them along the Feynman-Kac paths
// of its linearisation. The formula is R = u_t - F itself, and not its square.
#pragma once

#include "cpu/abreast.hpp"
#include "cpu/residual_sweep.hpp"
#include "model/paths.hpp"

namespace pnc::PNC_ISA {

// Fills the slots [d] of several lanes abreast with the points from n.
template <class L, int N>
PNC_INLINE void load_abreast(typename Abreast<L, N>::V* slots, const Call& call, const void* x,
                             Index n) {
  for (int g = 0; g < N; ++g)
    load_points<L, N>(slots->lanes + g, static_cast<const typename L::T*>(x), call.shape.dim,
                      n + g * L::kCount, call.points);
}

// The body of u = 0, which stands for any model where the paths do not depend on it.
template <class L>
class ZeroBody {
  static constexpr int kLanes = kRegisters / 8;

 public:
  using Wide = Abreast<L, kLanes>;
  using V = typename Wide::V;

  static Index scratch(const Call& c) { return Index(kLanes) * c.shape.dim; }

  ZeroBody(const Call& c, const Passes<L>*, const Segment&, void* scratch, const Seeds<Wide>&)
      : call(c), x(static_cast<V*>(scratch)) {}

  void forward(Index n) { load_abreast<L, kLanes>(x, call, call.x, n); }

  PNC_INLINE V whole() const { return Wide::splat(0); }
  PNC_INLINE V rate() const { return whole(); }
  PNC_INLINE V first(int) const { return whole(); }
  PNC_INLINE V second(int) const { return whole(); }
  PNC_INLINE V coordinate(int k) const { return x[k]; }

 private:
  const Call& call;
  V* const x;
};

// Scratch, in vectors: the diffusion's; the sweep's.
template <class L, class Body>
struct StepKernel {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename Body::Wide;
  using Sweep = ResidualSweep<L, Body>;
  static constexpr bool kCommits = false;
  const Call& call;
  const Passes<L>* passes;
  const Diffusion<Wide> diffusion{call.table, call.terms, call.shape.dim};

  void run(int threads) const {
    run_segments(*this, call.batch, 256, size() + Sweep::scratch(call), threads);
  }

  void compute(const Segment& segment, V* scratch) const {
    const int dim = call.shape.dim;
    const Index row = segment.member * call.points;
    const T* const noise = Member<T>::at(call.target, row * dim);
    const auto root = reinterpret_cast<typename Wide::V*>(scratch);
    Sweep sweep(call, passes, segment, scratch + size());
    const auto& field = sweep.field(0);
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      const Index left = lesser(segment.end - n, Wide::kCount);
      Wide::store(static_cast<T*>(call.out[0]) + row + n, sweep.forward(n), left);
      sweep.seed(Wide::splat(-1));
      Wide::store(static_cast<T*>(call.out[1]) + row + n, field.seeds.of_value, left);
      const auto length = Wide::load(Member<T>::at(call.weights, row + n), left);
      const auto spread = Wide::map([](V a) PNC_LAMBDA { return L::sqrt(a); }, length);
      const auto variates = [=](int j) PNC_LAMBDA {
        return Wide::load(noise + j * call.points + n, left);
      };
      diffusion.factorise(field.seeds, root);
      for (int i = 0; i < dim; ++i) {
        T moved[Wide::kCount], *const to = static_cast<T*>(call.out[2]) + (row + n) * dim + i;
        Wide::store(moved, field.body.coordinate(i) + length * field.seeds.first(i) +
                               spread * diffusion.spread(i, root, variates));
        for (Index p = 0; p < left; ++p) to[p * dim] = moved[p];
      }
    }
  }

 private:
  Index size() const { return diffusion.slots() * (Wide::kCount / L::kCount); }
};

}  // namespace pnc::PNC_ISA
