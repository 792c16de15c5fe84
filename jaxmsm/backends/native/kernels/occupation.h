// The sectors of k components over D values, in the order of filters/occupation.py, and their neighbours.
#pragma once

#include <algorithm>

#include "scratch.h"

namespace jaxmsm {

// The sectors of the first few components are the first rows of the table of them all.
class Occupation {
 public:
  static constexpr int kMostValues = 8, kMostComponents = 200;

  // In floating point, so that a count too large to use cannot overflow.
  static double sectors(int k, int values) {
    double count = 1;
    for (int j = 1; j < values; j++) count = count * (k + j) / j;
    return count;
  }

  Occupation(int k, int values, Scratch& scratch)
      : k(k),
        values(values),
        rows(sectors(k, values)),
        counts_(scratch.array<std::int32_t>(rows * values)),
        up_(scratch.array<std::int32_t>(rows * values)),
        down_(scratch.array<std::int32_t>(rows * values)) {
    std::fill_n(down_, rows * values, -1);
    // How many components take each value or an earlier one.
    int totals[kMostValues] = {};
    totals[values - 1] = k;
    for (Index row = 0; row < rows; row++) {
      for (int j = 0; j < values; j++) counts_[row * values + j] = totals[j] - (j ? totals[j - 1] : 0);
      link(row, totals);
      int j = 0;
      while (j < values - 2 && totals[j] == totals[j + 1]) j++;
      totals[j]++;
      std::fill_n(totals, j, 0);
    }
  }

  // For each value: how many components take it, the row with one more of them, and with one fewer or else -1.
  const std::int32_t* counts(Index row) const { return counts_ + row * values; }
  const std::int32_t* up(Index row) const { return up_ + row * values; }
  const std::int32_t* down(Index row) const { return down_ + row * values; }

  const int k, values;
  const Index rows;

 private:
  void link(Index row, const int* totals) {
    Index next = row;
    for (int j = values - 1; j >= 0; j--) {
      if (j < values - 1) next += Index(sectors(totals[j], j + 1));
      up_[row * values + j] = next;
      if (next < rows) down_[next * values + j] = row;
    }
  }

  std::int32_t *const counts_, *const up_, *const down_;
};

}  // namespace jaxmsm
