#include "cpu/dispatch.hpp"

#define PNC_DECLARE_LEVEL(isa)   \
  namespace pnc::isa {           \
  extern const cpu::Level level; \
  }

PNC_DECLARE_LEVEL(portable)
PNC_DECLARE_LEVEL(avx2)
PNC_DECLARE_LEVEL(avx512)

namespace pnc::cpu {

const Level* levels() {
  static const Level all[] = {
#if defined(PNC_X86)
      avx512::level,
      avx2::level,
#endif
      portable::level,
      {}};
#if defined(PNC_X86)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return all + 2;
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512dq")) return all + 1;
#endif
  return all;
}

}  // namespace pnc::cpu
