#include "cpu/dispatch.hpp"

#define PNC_DECLARE_LEVEL(isa)                          \
  namespace pnc::isa {                                  \
  void run(const Call& call, int threads);              \
  void flow(const cpu::Flow& call, int threads);        \
  void soap(const cpu::Soap& call, int threads);        \
  double burn(bool float64, Index rounds, int threads); \
  }

PNC_DECLARE_LEVEL(portable)
PNC_DECLARE_LEVEL(avx2)
PNC_DECLARE_LEVEL(avx512)

namespace pnc::cpu {

const Level* levels() {
  static const Level all[] = {
#if defined(PNC_X86)
      {"avx512", avx512::run, avx512::flow, avx512::soap, avx512::burn},
      {"avx2", avx2::run, avx2::flow, avx2::soap, avx2::burn},
#endif
      {"portable", portable::run, portable::flow, portable::soap, portable::burn},
      {nullptr, nullptr, nullptr, nullptr, nullptr}};
#if defined(PNC_X86)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return all + 2;
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512dq")) return all + 1;
#endif
  return all;
}

}  // namespace pnc::cpu
