// The components' transitions, with one problem in each `group` of lanes: stay, or else draw a value afresh.
#pragma once

#include "occupation.h"

namespace jaxmsm {

template <class Real, class V, int group = 1>
class Redraws {
 public:
  Redraws(const Occupation& table, const double* const* rates, const double* const* probs, Scratch& scratch)
      : stay(scratch.array<V>(table.k)), rate(scratch.array<V>(table.k)) {
    for (int lane = 0; lane < kLanes<Real, V>; lane++) {
      for (int j = 0; j < table.values; j++) lanes<Real>(prob + j)[lane] = probs[lane / group][j];
      for (int l = 0; l < table.k; l++) {
        lanes<Real>(stay + l)[lane] = 1 - rates[lane / group][l];
        lanes<Real>(rate + l)[lane] = rates[lane / group][l];
      }
    }
  }

  V *const stay, *const rate;  // slowest first
  V prob[Occupation::kMostValues] = {};
};

}  // namespace jaxmsm
