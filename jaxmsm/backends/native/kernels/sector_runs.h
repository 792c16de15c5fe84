// The sector filter's two sweeps for one problem with more than two values, vectorised across its sectors.
//
// Sectors that differ only in how the first two values share their components form a run, and so do their neighbours.
// Each run is padded to whole vectors with at least one zero, so no lane needs a mask.
#pragma once

#include "occupation.h"

namespace jaxmsm {

class SectorRuns {
 public:
  SectorRuns(const Occupation& table, Scratch& scratch)
      : table_(table), place_(scratch.array<std::int32_t>(table.rows + 1)), sizes_(scratch.array<Index>(table.k + 1)) {
    place_[0] = 0;
    for (Index n = 0; n < table.rows; n++) {
      const std::int32_t* const counts = table.counts(n);
      place_[n + 1] = counts[1] ? place_[n] + 1 : place_[n] - counts[0] + padded(counts[0] + 1);
    }
    Index room = 0;
    for (int l = 0; l <= table.k; l++) {
      sizes_[l] = place_[Index(Occupation::sectors(l, table.values))];
      room += kStep + sizes_[l];
    }
    laws_ = scratch.zeros<double>(room) + kStep, laws_[0] = 1;
    density_ = scratch.zeros<double>(sizes_[table.k] + kStep);
    up_ = scratch.array<std::int32_t>(sizes_[table.k] / kStep * table.values);
    down_ = scratch.array<std::int32_t>(sizes_[table.k] / kStep * table.values);
    for (Index n = 0; n < table.rows; n += table.counts(n)[1] + 1) link(n);
  }

  // The normaliser, and in `given`, the density given each value of each component.
  double evidence(const double* chances, const double* weights, double* given) const {
    for (Index n = 0, rows = table_.rows; n < rows; n++) density_[place_[n]] = weights[n];
    with_size<4, 3>(table_.values, [&](auto values) {
      double* law = laws_;
      for (int l = 0; l < table_.k - 1; l++) law = grow(values, l, chances + l * values, law);
      for (int l = table_.k - 1; l >= 0; l--) {
        shrink(values, l, chances + l * values, law, given + l * values);
        if (l) law -= sizes_[l - 1] + kStep;
      }
    });
    return density_[0];
  }

 private:
  // Runs are short, so wider vectors would be mostly padding.
  using V = Vector<double, std::min(kVectorBytes, 32)>;
  static constexpr int kStep = kWidth<V>, kMostValues = Occupation::kMostValues;

  static int padded(int length) { return (length / kStep + 1) * kStep; }

  // The neighbours of each vector of a run. A vector of zeros before each level's law stands for any that is absent.
  void link(Index first) {
    const int values = table_.values, length = table_.counts(first)[1] + 1;
    const std::int32_t *const up = table_.up(first), *const down = table_.down(first);
    for (int lane = 0; lane < padded(length); lane += kStep)
      for (int j = 0; j < values; j++) {
        const Index at = (place_[first] + lane) / kStep * values + j, fewer = down[std::max(j, 1)];
        const bool is_absent = fewer < 0 || (j < 2 && lane >= padded(length - 1));
        up_[at] = up[j] < table_.rows ? place_[up[j]] + lane : 0;
        down_[at] = is_absent ? -kStep : place_[fewer] + lane - (j == 0);
      }
  }

  template <class Count>
  INLINE double* grow(Count values, int level, const double* chances, double* below) const {
    const Index size = sizes_[level], grown = sizes_[level + 1];
    const std::int32_t* down = down_;
    double *const above = below + size + kStep, chance[kMostValues] = {};
    for (int j = 0; j < values; j++) chance[j] = chances[j];
    for (Index n = 0; n < grown; n += kStep, down += values) {
      V sum = chance[values - 1] * load<V>(below + (n < size ? n : -kStep));
      for (int j = 0; j < values - 1; j++) sum += chance[j] * load<V>(below + down[j]);
      std::memcpy(above + n, &sum, sizeof sum);
    }
    return above;
  }

  // In place. The padding takes other sectors' densities, which the law's zeros cancel.
  template <class Count>
  INLINE void shrink(Count values, int level, const double* chances, const double* law, double* given) const {
    const std::int32_t* up = up_;
    double *const density = density_, chance[kMostValues] = {};
    V sums[kMostValues] = {};
    for (int j = 0; j < values; j++) chance[j] = chances[j];
    for (Index n = 0, size = sizes_[level]; n < size; n += kStep, up += values) {
      V sum = {};
      for (int j = 0; j < values; j++) {
        const V above = load<V>(density + (j == values - 1 ? n : up[j]));
        sum += chance[j] * above, sums[j] += load<V>(law + n) * above;
      }
      std::memcpy(density + n, &sum, sizeof sum);
    }
    for (int j = 0; j < values; j++) given[j] = total(sums[j]);
  }

  const Occupation& table_;
  std::int32_t *const place_, *up_, *down_;  // of each sector, and of each vector's neighbours
  Index* const sizes_;                       // of each level's law
  double *laws_, *density_;
};

}  // namespace jaxmsm
