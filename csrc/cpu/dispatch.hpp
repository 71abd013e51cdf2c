// The instruction sets that this build has and this processor runs.
#pragma once

#include "cpu/flow_call.hpp"
#include "cpu/soap_call.hpp"
#include "model/call.hpp"

namespace pnc::cpu {

struct Level {
  const char* name;
  void (*run)(const Call& call, int threads);
  void (*flow)(const Flow& call, int threads);
  void (*soap)(const Soap& call, int threads);
  // Runs multiply-adds at the processor's peak rate, and returns how many flops they were.
  double (*burn)(bool float64, Index rounds, int threads);
};

// The best comes first, and a null name ends the list.
const Level* levels();

}  // namespace pnc::cpu
