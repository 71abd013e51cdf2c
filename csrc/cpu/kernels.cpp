// The CPU kernels of one instruction set. The build compiles this file once for each.
#include "cpu/dispatch.hpp"
#include "cpu/flow.hpp"
#include "cpu/gram.hpp"
#include "cpu/loss.hpp"
#include "cpu/mixture.hpp"
#include "cpu/one_layer.hpp"
#include "cpu/pointwise.hpp"
#include "cpu/pullback.hpp"
#include "cpu/residual.hpp"
#include "cpu/shallow_pullback.hpp"
#include "cpu/soap.hpp"
#include "cpu/squares.hpp"
#include "cpu/taylor.hpp"

namespace pnc::PNC_ISA {
namespace {

// Code for the usual widths takes a third of the time to compile, and x86 seldom lacks AVX2.
#if defined(__x86_64__) && !defined(__AVX2__)
constexpr bool kFixesWidths = false;
#else
constexpr bool kFixesWidths = true;
#endif

template <template <class, class> class K, class L>
void run_on_body(const Call& call, const Passes<L>& passes, int threads) {
  if (ShallowLoss<L>::suits(call)) return K<L, ShallowLoss<L>>{call, nullptr}.run(threads);
  K<L, NetworkLoss<L>>{call, &passes}.run(threads);
}

template <class L>
void run_kernel(const Call& call, const Passes<L>& passes, int threads) {
  switch (call.kernel) {
    case Kernel::jet:
      return JetKernel<L>{call, passes}.run(threads);
    case Kernel::jacobian:
      return JacobianKernel<L>{call, passes}.run(threads);
    case Kernel::gram:
      return GramKernel<L>(call, passes, threads).run(threads);
    case Kernel::residual:
      return ResidualKernel<L>{call, passes}.run(threads);
    case Kernel::tangent:
      return TangentKernel<L>{call, passes}.run(threads);
    case Kernel::pullback:
      if (ShallowPullback<L>::suits(call)) return ShallowPullback<L>{call}.run(threads);
      return PullbackKernel<L, NetworkBody<L>>{call, &passes}.run(threads);
    case Kernel::taylor:
      return TaylorKernel<L>{call}.run(threads);
    case Kernel::loss:
      return run_on_body<LossKernel>(call, passes, threads);
    case Kernel::squares:
      return run_on_body<SquaresKernel>(call, passes, threads);
  }
}

template <class L>
void run_mixture(const Call& call, int threads) {
  if (call.kernel == Kernel::loss) return LossKernel<L, MixtureLoss<L>>{call, nullptr}.run(threads);
  if (call.kernel == Kernel::pullback)
    return PullbackKernel<L, MixtureBody<L>>{call, nullptr}.run(threads);
  MixtureKernel<L>{call}.run(threads);
}

template <class L>
void run_width(const Call& call, int threads) {
  if (call.shape.mixture()) return run_mixture<L>(call, threads);
  if (OneLayer<L>::suits(call)) {
    const Kernel kernel = call.kernel;
    if (kernel == Kernel::residual) return OneLayerResidual<L>{call}.run(threads);
    if (kernel == Kernel::jet || kernel == Kernel::tangent ||
        (kernel == Kernel::taylor && call.out[0]))
      return OneLayerKernel<L>{call}.run(threads);
  }
  if constexpr (kFixesWidths) {
    const int width = call.shape.width;
    if (width == 8) return run_kernel(call, PassesOf<L, 8>(), threads);
    if (width == 10) return run_kernel(call, PassesOf<L, 10>(), threads);
    if (width == 12) return run_kernel(call, PassesOf<L, 12>(), threads);
    if (width == 16) return run_kernel(call, PassesOf<L, 16>(), threads);
  }
  run_kernel(call, PassesOf<L, 0>(), threads);
}

// Independent multiply-adds on registers alone, as a job's task.
template <class L>
void multiply_add(const void* context, Index, Index, bool, void* scratch) {
  using T = typename L::T;
  typename L::V sum[L::kSums];
  const Index rounds = *static_cast<const Index*>(context);
  const auto factor = L::splat(T(1) - T(1) / T(rounds)), term = L::splat(T(1) / T(rounds));
  for (int i = 0; i < L::kSums; ++i) sum[i] = L::splat(T(i + 2));
  for (Index n = 0; n < rounds; ++n) {
#pragma GCC unroll 24
    for (int i = 0; i < L::kSums; ++i) sum[i] = sum[i] * factor + term;
  }
  for (int i = 0; i < L::kSums; ++i) static_cast<typename L::V*>(scratch)[i] = sum[i];
}

template <class L>
double burn_lanes(Index rounds, int threads) {
  cpu::run_job({threads, 1, L::kSums * kVectorBytes, &rounds, multiply_add<L>, nullptr}, threads);
  return 2.0 * L::kSums * L::kCount * double(rounds) * threads;
}

}  // namespace

void run(const Call& call, int threads) {
  call.float64 ? run_width<Lanes<double>>(call, threads) : run_width<Lanes<float>>(call, threads);
}

void flow(const cpu::Flow& call, int threads) {
  call.float64 ? FlowKernel<Lanes<double>>::run(call, threads)
               : FlowKernel<Lanes<float>>::run(call, threads);
}

void soap(const cpu::Soap& call, int threads) { SoapKernel::run(call, threads); }

double burn(bool float64, Index rounds, int threads) {
  return float64 ? burn_lanes<Lanes<double>>(rounds, threads)
                 : burn_lanes<Lanes<float>>(rounds, threads);
}

}  // namespace pnc::PNC_ISA
