// Sums springs into the links of one cell after another.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "../../aggregation/hierarchy.h"
#include "../runtime.h"

namespace pixelfem::aggregation {

constexpr uint32_t kNoCell = UINT32_MAX;  // the ground, until a level's cells have been counted

using Index = std::array<int32_t, 3>;  // column, row and slice

template <class To, class From, int C>
Spring<To, C> converted(const Spring<From, C>& spring) {
  Spring<To, C> result{};
  for (size_t i = 0; i < std::size(result.values); ++i) result.values[i] = static_cast<To>(spring.values[i]);
  return result;
}

// Adds the stiffness in rotation of a point spring at the end of `lever`.
template <int C>
PIXELFEM_INLINE void add_lever(Spring<double, C>& spring, double stiffness, const double* lever, uint32_t kind) {
  if constexpr (C == 2) {
    const double x = kind == kGround ? 0 : lever[0], y = kind == kGround + 1 ? 0 : lever[1];
    spring.turning(0, 0) += stiffness * (x * x + y * y);
  } else if constexpr (C == 3) {
    // Component c moves with rotation c and with the one before it.
    PIXELFEM_UNROLL
    for (int c = 0; c < 3; ++c) {
      const int next = (c + 1) % 3, before = (c + 2) % 3;
      const double along = kind < kGround || kind == kGround + c ? stiffness : 0;
      spring.turning(c, c) += along * lever[next] * lever[next];
      spring.turning(before, before) += along * lever[before] * lever[before];
      spring.turning(c, before) -= along * lever[next] * lever[before];
    }
  }
}

// Moments about the first spring's centre, so that nothing large cancels.
template <int C>
class SpringSum {
 public:
  SpringSum(const Spring<double, C>& first, uint32_t kind) : kind_(kind), sum_(first) {}

  uint32_t kind() const { return kind_; }

  PIXELFEM_INLINE void add(const Spring<double, C>& spring) {
    double lever[3];
    for (int c = 0; c < kLevers<C>; ++c)
      lever[c] = spring.centre()[c] - sum_.centre()[c], moment_[c] += spring.stiffness() * lever[c];
    sum_.stiffness() += spring.stiffness();
    for (int i = 1 + kLevers<C>; i < static_cast<int>(std::size(sum_.values)); ++i) sum_.values[i] += spring.values[i];
    add_lever(sum_, spring.stiffness(), lever, kind_);
  }

  Spring<double, C> total() const {
    Spring<double, C> total = sum_;
    if (C == 1 || total.stiffness() == 0) return total;
    double lever[3];
    const double inverse = 1 / total.stiffness();
    for (int c = 0; c < kLevers<C>; ++c) total.centre()[c] += lever[c] = moment_[c] * inverse;
    add_lever(total, -total.stiffness(), lever, kind_);
    return total;
  }

 private:
  uint32_t kind_;
  Spring<double, C> sum_;
  double moment_[kLevers<C> + 1] = {};
};

// The links of consecutive cells, in the order in which they were found.
template <class T, int C>
class Rows {
 public:
  std::vector<Link<T, C>> links;
  std::vector<int64_t> starts{0};

  // For the current cell, whose number is `own`.
  PIXELFEM_INLINE void add(uint32_t own, uint32_t other, uint32_t kind, const Spring<double, C>& spring,
                           const Lattice<double>& lattice) {
    if (other != own) return add(other, C == 1 ? kPlain : kind, spring);
    if (C == 1 || kind == kPlain) return;
    // A cell that meets itself across a period cannot turn freely. It gets here once from each side.
    const double shift[3] = {lattice.shift(kind, 0), lattice.shift(kind, 1), lattice.shift(kind, 2)};
    Spring<double, C> against_turning{};
    std::copy_n(spring.centre(), kLevers<C>, against_turning.centre());
    add_lever(against_turning, spring.stiffness() / 2, shift, kPlain);
    add(kNoCell, kGround, against_turning);
  }

  void finish_cell() {
    for (size_t i = 0; i < sums_.size(); ++i) {
      Link<T, C>& link = links.emplace_back();
      link.spring = converted<T>(sums_[i].total()), link.other = static_cast<uint32_t>(keys_[i]);
      link.set_kind(sums_[i].kind());
    }
    starts.push_back(static_cast<int64_t>(links.size()));
    sums_.clear(), keys_.clear();
  }

 private:
  std::vector<uint64_t> keys_;
  std::vector<SpringSum<C>> sums_;

  PIXELFEM_INLINE void add(uint32_t other, uint32_t kind, const Spring<double, C>& spring) {
    const uint64_t key = uint64_t{kind} << 32 | other;
    for (size_t i = keys_.size(); i-- > 0;)
      if (keys_[i] == key) return sums_[i].add(spring);
    keys_.push_back(key), sums_.emplace_back(spring, kind);
  }
};

// A level before its cells are put in order. Each lies in a block of a regular grid, and none spans two.
template <class T, int C>
struct Draft {
  std::vector<Index> blocks;  // by cell
  std::vector<Rows<T, C>> chunks;
  int64_t cells_per_chunk = 1;

  int64_t cells() const { return static_cast<int64_t>(blocks.size()); }

  // Calls add_links(cell, rows) for every cell.
  template <class Task>
  void link(const Task& add_links) {
    cells_per_chunk = std::clamp<int64_t>(divide_up(cells(), 2 * thread_count()), 512, 1 << 16);
    chunks.resize(divide_up(cells(), cells_per_chunk));
    parallel_for(static_cast<int64_t>(chunks.size()), 1, [&](int64_t begin, int64_t end) {
      Rows<T, C> rows;
      for (int64_t chunk = begin; chunk < end; ++chunk) {
        check_interruption();
        rows.links.clear(), rows.starts.resize(1);
        for (int64_t cell = chunk * cells_per_chunk; cell < std::min((chunk + 1) * cells_per_chunk, cells()); ++cell)
          add_links(static_cast<uint32_t>(cell), rows), rows.finish_cell();
        chunks[chunk] = rows;  // a copy has no spare room
      }
    });
  }

  // Calls visit(cell, first link, end of its links).
  template <class Visitor>
  void each_cell_of(int64_t chunk, const Visitor& visit) const {
    const Rows<T, C>& rows = chunks[chunk];
    for (size_t i = 0; i + 1 < rows.starts.size(); ++i)
      visit(chunk * cells_per_chunk + i, rows.links.data() + rows.starts[i], rows.links.data() + rows.starts[i + 1]);
  }
};

// The grid of blocks at one level, in which each is as near to a cube as it can be.
struct Blocks {
  Index counts;
  std::array<double, 3> sizes;

  int64_t count() const { return int64_t{counts[0]} * counts[1] * counts[2]; }
  int64_t at(const Index& block) const { return (int64_t{block[2]} * counts[1] + block[1]) * counts[0] + block[0]; }

  // Joins pairs along the axes that are not much longer than the shortest. Returns 1 for those, and 0 for the others.
  Index coarsen() {
    double least = kInfinity<double>;
    for (int axis = 0; axis < 3; ++axis) least = counts[axis] > 1 ? std::min(least, sizes[axis]) : least;
    Index halved{};
    for (int axis = 0; axis < 3; ++axis) {
      halved[axis] = counts[axis] > 1 && sizes[axis] < 1.9 * least;
      if (halved[axis]) counts[axis] = (counts[axis] + 1) / 2, sizes[axis] *= 2;
    }
    return halved;
  }
};

}  // namespace pixelfem::aggregation
