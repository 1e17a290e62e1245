// The steps of the cycle on the coarse levels, for one cell each, on host and device.
#pragma once

#include "hierarchy.h"

namespace pixelfem::aggregation {

template <class T, int C>
struct Level {
  const int64_t* starts;
  const Link<T, C>* links;
  const Pivot<T, C>* pivots;
  const uint32_t *parents, *child_starts, *children;
  Motion<T, C>*x, *b, *kept;
};

// b - A x for one cell. A back end may bring a faster way.
struct LinkByLink {
  template <class T, int C>
  static PIXELFEM_INLINE Motion<T, C> residual(const Level<T, C>& level, int64_t cell, const Lattice<T>& lattice) {
    const Motion<T, C> own = level.x[cell];
    Motion<T, C> rest = level.b[cell];
    const Link<T, C>* const end = level.links + level.starts[cell + 1];
    for (const Link<T, C>* link = level.links + level.starts[cell]; link < end; ++link)
      rest.add(pull(*link, own, level.x[link->other], lattice), -1);
    return rest;
  }
};

template <class T, int C>
struct Network {
  static constexpr int M = kModes<C>;
  Level<T, C> levels[kMaxLevels];
  Lattice<T> lattice;
  const double* last_inverse;

  Network(const Work& work, const Vectors<T, C>& vectors)
      : levels{}, last_inverse(static_cast<const double*>(work.arrays[of_grid::last_inverse])) {
    for (int i = 0; i < 9; ++i) lattice.period[i / 3][i % 3] = static_cast<T>(work.header->period[i / 3][i % 3]);
    for (int index = 0; index < work.header->levels; ++index) {
      const void* const* const arrays = work.arrays + array_of(index, 0);
      levels[index] = {static_cast<const int64_t*>(arrays[of_level::starts]),
                       static_cast<const Link<T, C>*>(arrays[of_level::links]),
                       static_cast<const Pivot<T, C>*>(arrays[of_level::pivots]),
                       static_cast<const uint32_t*>(arrays[of_level::parents]),
                       static_cast<const uint32_t*>(arrays[of_level::child_starts]),
                       static_cast<const uint32_t*>(arrays[of_level::children]),
                       vectors.x[index],
                       vectors.b[index],
                       vectors.kept[index]};
    }
  }

  // For the cells first, first + stride, ... below `end`.
  template <class Sums = LinkByLink>
  PIXELFEM_INLINE void run(const Step& step, int64_t first, int64_t end, int64_t stride) const {
    const Level<T, C> level = levels[step.level];
    const T weight = static_cast<T>(step.weight);
    switch (step.kind) {
      case Step::start:
        for (int64_t cell = first; cell < end; cell += stride) level.x[cell] = level.pivots[cell].solve(level.b[cell]);
        return;
      case Step::clear:
        for (int64_t cell = first; cell < end; cell += stride) level.x[cell] = {};
        return;
      case Step::relax:
        for (int64_t cell = first; cell < end; cell += stride)
          level.x[cell].add(level.pivots[cell].solve(Sums::residual(level, cell, lattice)));
        return;
      case Step::gather: {
        const Level<T, C> finer = levels[step.level - 1];
        for (int64_t cell = first; cell < end; cell += stride) {
          Motion<T, C> sum{};
          for (uint32_t i = level.child_starts[cell]; i < level.child_starts[cell + 1]; ++i) {
            if (level.children[i] >= step.children_end) break;
            sum.add(Sums::residual(finer, level.children[i], lattice));
          }
          level.b[cell] = sum;
        }
        return;
      }
      case Step::correct: {
        const Motion<T, C>* const coarser = levels[step.level + 1].x;
        for (int64_t cell = first; cell < end; cell += stride) level.x[cell].add(coarser[level.parents[cell]], weight);
        return;
      }
      case Step::remember:
        for (int64_t cell = first; cell < end; cell += stride) {
          Motion<T, C> scaled{};
          scaled.add(level.x[cell], weight);
          level.kept[cell] = level.x[cell] = scaled;
        }
        return;
      case Step::lengthen:
        for (int64_t cell = first; cell < end; cell += stride) {
          Motion<T, C> change = level.x[cell];
          change.add(level.kept[cell], -1);
          level.x[cell].add(change, weight - 1);
        }
        return;
      case Step::invert:
        for (int64_t cell = first; cell < end; cell += stride) {
          Motion<double, C> sum{};
          const double* column = last_inverse + cell * step.end * M * M;
          for (uint32_t other = 0; other < step.end; ++other) {
            PIXELFEM_KEEP_LOOP
            for (int j = 0; j < M; ++j, column += M) {
              PIXELFEM_UNROLL
              for (int m = 0; m < M; ++m) sum.of[m] += column[m] * level.b[other].of[j];
            }
          }
          PIXELFEM_UNROLL
          for (int m = 0; m < M; ++m) level.x[cell].of[m] = static_cast<T>(sum.of[m]);
        }
    }
  }
};

}  // namespace pixelfem::aggregation
