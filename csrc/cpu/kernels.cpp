// The CPU kernels of one instruction set. The build compiles this file once for each.
#include "cpu/dispatch.hpp"
#include "cpu/flow.hpp"
#include "cpu/gram.hpp"
#include "cpu/loss.hpp"
#include "cpu/mixture.hpp"
#include "cpu/moments.hpp"
#include "cpu/one_layer.hpp"
#include "cpu/pointwise.hpp"
#include "cpu/pullback.hpp"
#include "cpu/residual.hpp"
#include "cpu/shallow_pullback.hpp"
#include "cpu/soap.hpp"
#include "cpu/survey.hpp"
#include "cpu/taylor.hpp"
#include "cpu/terms.hpp"

namespace pnc::PNC_ISA {
namespace {

// Code for the usual widths takes a third of the time to compile, and x86 seldom lacks AVX2.
#if defined(__x86_64__) && !defined(__AVX2__)
constexpr bool kFixesWidths = false;
#else
constexpr bool kFixesWidths = true;
#endif

// The moments kernel has no way back to keep its lanes for.
template <class L>
using ShallowForward = ShallowLoss<L, kRegisters / 4>;

template <template <class, class> class K, class Shallow, class L>
void run_on_body(const Call& call, const Passes<L>& passes, int threads) {
  if (Shallow::suits(call)) return K<L, Shallow>{call, nullptr}.run(threads);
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
      if (ShallowPullback<L>::suits(call))
        return PullbackKernel<L, ShallowPullback<L>>{call, nullptr}.run(threads);
      return PullbackKernel<L, NetworkBody<L>>{call, &passes}.run(threads);
    case Kernel::taylor:
      return TaylorKernel<L>{call}.run(threads);
    case Kernel::loss:
      return run_on_body<LossKernel, ShallowLoss<L>>(call, passes, threads);
    case Kernel::moments:
      return run_on_body<MomentsKernel, ShallowForward<L>>(call, passes, threads);
    case Kernel::step:
      return run_on_body<StepKernel, ShallowForward<L>>(call, passes, threads);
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
void run_terms(const Call& call, int threads) {
  switch (call.kernel) {
    case Kernel::pullback:
      return PullbackKernel<L, TermsBody<L>>{call, nullptr}.run(threads);
    case Kernel::loss:
      return LossKernel<L, TermsBody<L>>{call, nullptr}.run(threads);
    case Kernel::moments:
      return MomentsKernel<L, TermsBody<L>>{call, nullptr}.run(threads);
    case Kernel::step:
      return StepKernel<L, TermsBody<L>>{call, nullptr}.run(threads);
    default:
      return TermsJetKernel<L>{call}.run(threads);
  }
}

template <class L, class Work>
void with_passes(int width, Work work) {
  if constexpr (kFixesWidths) {
    if (width == 8) return work(PassesOf<L, 8>());
    if (width == 10) return work(PassesOf<L, 10>());
    if (width == 12) return work(PassesOf<L, 12>());
    if (width == 16) return work(PassesOf<L, 16>());
  }
  work(PassesOf<L, 0>());
}

template <class L>
void run_width(const Call& call, int threads) {
  if (!call.theta) return StepKernel<L, ZeroBody<L>>{call, nullptr}.run(threads);
  if (call.shape.of_terms()) return run_terms<L>(call, threads);
  if (call.shape.mixture()) return run_mixture<L>(call, threads);
  if (OneLayer<L>::suits(call)) {
    const Kernel kernel = call.kernel;
    if (kernel == Kernel::residual) return OneLayerResidual<L>{call}.run(threads);
    if (kernel == Kernel::jet || kernel == Kernel::tangent ||
        (kernel == Kernel::taylor && call.out[0]))
      return OneLayerKernel<L>{call}.run(threads);
  }
  with_passes<L>(call.shape.width,
                 [&](const Passes<L>& passes) { run_kernel(call, passes, threads); });
}

template <class L>
void read_members(const cpu::Encoded& call, const cpu::Members& members,
                  const cpu::Reading& reading, int threads) {
  MembersTheta<L>{call, members, reading}.run(threads);
  Call jet = call.jet;
  jet.batch = members.batch, jet.points = reading.points;
  jet.theta = reading.theta, jet.x = reading.x, jet.out[0] = reading.out;
  run_width<L>(jet, threads);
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

void run(const Call& call, int threads) {
  call.float64 ? run_width<Lanes<double>>(call, threads) : run_width<Lanes<float>>(call, threads);
}

void flow(const cpu::Flow& call, int threads) {
  call.float64 ? FlowKernel<Lanes<double>>::run(call, threads)
               : FlowKernel<Lanes<float>>::run(call, threads);
}

Index pack(const cpu::Encoded& call) {
  return call.jet.float64 ? EncodedMatrices<Lanes<double>>{call}.pack()
                          : EncodedMatrices<Lanes<float>>{call}.pack();
}

void roll_out(const cpu::Encoded& call, const cpu::Members& members, int threads) {
  call.jet.float64 ? MembersRollout<Lanes<double>>{call, members}.run(threads)
                   : MembersRollout<Lanes<float>>{call, members}.run(threads);
}

void read(const cpu::Encoded& call, const cpu::Members& members, const cpu::Reading& reading,
          int threads) {
  call.jet.float64 ? read_members<Lanes<double>>(call, members, reading, threads)
                   : read_members<Lanes<float>>(call, members, reading, threads);
}

void survey(const cpu::Encoded& encoded, const cpu::Survey& call, const cpu::Members& members,
            float* results, int threads) {
  using L = Lanes<float>;
  bool shallow = true;
  for (Index k = 0; k < call.count; ++k) shallow &= ShallowForward<L>::suits(call.probes[k].call);
  if (shallow)
    return SurveyKernel<ShallowForward<L>>(encoded, call, members, nullptr, results).run(threads);
  with_passes<L>(encoded.jet.shape.width, [&](const Passes<L>& passes) {
    SurveyKernel<NetworkLoss<L>>(encoded, call, members, &passes, results).run(threads);
  });
}

void soap(const cpu::Soap& call, int threads) { SoapKernel::run(call, threads); }

double burn(bool float64, Index rounds, int threads) {
  return float64 ? burn_lanes<Lanes<double>>(rounds, threads)
                 : burn_lanes<Lanes<float>>(rounds, threads);
}

}  // namespace

#define PNC_TEXT(isa) #isa
#define PNC_NAME(isa) PNC_TEXT(isa)
extern const cpu::Level level{
    PNC_NAME(PNC_ISA), run, flow, pack, roll_out, read, survey, soap, burn};

}  // namespace pnc::PNC_ISA
