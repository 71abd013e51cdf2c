// The instruction sets that this build has and this processor runs.
#pragma once

#include "cpu/members_call.hpp"
#include "cpu/soap_call.hpp"
#include "model/call.hpp"

namespace pnc::cpu {

struct Level {
  const char* name;
  void (*run)(const Call& call, int threads);
  void (*flow)(const Flow& call, int threads);
  Index (*pack)(const Encoded& call);  // returns the bytes of `packed`, and fills any that is there
  void (*roll_out)(const Encoded& call, const Members& members, int threads);
  void (*read)(const Encoded& call, const Members& members, const Reading& reading, int threads);
  void (*survey)(const Encoded& encoded, const Survey& call, const Members& members, float* results,
                 int threads);
  void (*soap)(const Soap& call, int threads);
  // Runs multiply-adds at the processor's peak rate, and returns how many flops they were.
  double (*burn)(bool float64, Index rounds, int threads);
};

// The best comes first, and a null name ends the list.
const Level* levels();

}  // namespace pnc::cpu
