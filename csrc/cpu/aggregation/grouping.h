// Joins the cells of a level into those of the next. Two groups become one if their common spring is stiff beside all
// that holds the lighter of them, in translation and in rotation. So neither a weak phase nor a hinge is bridged.
#pragma once

#include <numeric>

#include "ordering.h"

namespace pixelfem::aggregation {

// All the springs of a group's cells, as one.
template <int C>
using Hold = Spring<double, C>;

template <int C>
void add_to(Hold<C>& hold, const Hold<C>& other) {
  SpringSum<C> sum(other, kPlain);
  sum.add(hold);
  hold = sum.total();
}

template <int C>
PIXELFEM_INLINE Hold<C> about(Hold<C> hold, const double* point) {
  double lever[3];
  for (int c = 0; c < kLevers<C>; ++c) lever[c] = hold.centre()[c] - point[c];
  add_lever(hold, hold.stiffness(), lever, kPlain);
  return hold;
}

template <int C>
PIXELFEM_INLINE double total_turning(const Spring<double, C>& spring) {
  double sum = 0;
  for (int r = 0; r < kTurns<C>; ++r) sum += spring.turning(r, r);
  return sum;
}

// A spring's share of what holds each of two groups, summed, in the motion where that is least. Between two cells of a
// uniform body it is a third for a scalar field. A part that dangles from a hinge counts as well joined, since the
// smoother turns it, whatever its group does.
template <int C>
double strength(Spring<double, C> spring, const Hold<C>& a, const Hold<C>& b) {
  const double sliding = spring.stiffness() * (1 / a.stiffness() + 1 / b.stiffness());
  if constexpr (C == 1) {
    return sliding;
  } else {
    constexpr int R = kTurns<C>;
    const double scale = 1 / spring.stiffness(), rounding = 1e-6 * total_turning(spring) * scale + 1e-9;
    double matrix[R][R], adjugate[R][R] = {{1}};
    for (int i = 0; i < R * R; ++i)
      matrix[i / R][i % R] = scale * spring.turning(i / R, i % R) + (i / R == i % R) * rounding;
    double determinant = matrix[0][0];
    if constexpr (R == 3) {
      for (int i = 0; i < 9; ++i) {
        const int p = (i / 3 + 1) % 3, q = (i / 3 + 2) % 3, s = (i + 1) % 3, t = (i + 2) % 3;
        adjugate[i / 3][i % 3] = matrix[p][s] * matrix[q][t] - matrix[p][t] * matrix[q][s];
      }
      determinant = matrix[0][0] * adjugate[0][0] + matrix[0][1] * adjugate[0][1] + matrix[0][2] * adjugate[0][2];
    }
    double turning = 0;
    for (const Hold<C>& hold : {about(a, spring.centre()), about(b, spring.centre())}) {
      double trace = 0;  // of the hold over the spring
      for (int i = 0; i < R * R; ++i) trace += adjugate[i / R][i % R] * scale * hold.turning(i / R, i % R);
      turning += trace > 0 ? R * determinant / trace : sliding;
    }
    // The floor lets the last levels join hinged cells when nothing else is left.
    return std::clamp(turning, 1e-4 * sliding, sliding);
  }
}

template <class T, int C>
class Grouping {
 public:
  std::vector<uint32_t> groups;  // by cell. One that the smoother solves by itself has none
  std::vector<Index> blocks;     // by group

  Grouping(const OrderedLevel<T, C>& level, const Blocks& coarser, const Index& halved)
      : level_(level), coarser_(coarser), halved_(halved), starts_(coarser.count() + 1), holds_(level.cells) {
    parallel_for(level.cells, 1024, [&](int64_t begin, int64_t end) {
      for (int64_t cell = begin; cell < end; ++cell) holds_[cell] = hold_of(cell);
    });
    for (int64_t cell = 0; cell < level.cells; ++cell) starts_[block_of(cell)] += holds_[cell].stiffness() > 0;
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    members_.resize(starts_.back()), ranks_.resize(level.cells, kNoCell);
    for (int64_t cell = level.cells - 1; cell >= 0; --cell)
      if (holds_[cell].stiffness() > 0)
        members_[ranks_[cell] = --starts_[block_of(cell)]] = static_cast<uint32_t>(cell);
    roots_.resize(members_.size()), sizes_.resize(members_.size(), 1);
    std::iota(roots_.begin(), roots_.end(), 0);
  }

  // Joins what has at least this strength, further than the last call did. Returns how many groups there are.
  int64_t join(double least) {
    parallel_for(coarser_.count(), 64, [&](int64_t begin, int64_t end) {
      std::vector<Bond> bonds, merged;
      for (int64_t block = begin; block < end; ++block) {
        if (block % 4096 == 0) check_interruption();
        if (starts_[block + 1] - starts_[block] > 1) join_within(block, least, bonds, merged);
      }
    });
    adopt_strays(least);
    int64_t count = 0;
    for (uint32_t rank = 0; rank < roots_.size(); ++rank) count += roots_[rank] == rank;
    return count;
  }

  void number() {
    std::vector<uint32_t> numbers(roots_.size());
    for (uint32_t rank = 0; rank < roots_.size(); ++rank) {
      if (roots_[rank] != rank) continue;
      numbers[rank] = static_cast<uint32_t>(blocks.size());
      blocks.push_back(index_of(members_[rank]));
    }
    groups.assign(level_.cells, kNoCell);
    for (uint32_t rank = 0; rank < roots_.size(); ++rank) groups[members_[rank]] = numbers[root(rank)];
  }

 private:
  static constexpr double kHeld = 4;

  struct Bond {
    uint32_t a, b;
    double strength;
    Spring<double, C> spring;
  };

  const OrderedLevel<T, C>& level_;
  const Blocks coarser_;
  const Index halved_;
  // A cell's rank is its place when they are sorted by block. A group goes by the rank of one of its cells.
  std::vector<uint32_t> starts_, members_, ranks_, roots_, sizes_;
  std::vector<Hold<C>> holds_;

  // Nothing for a cell that the ground holds far more firmly than its neighbours do.
  Hold<C> hold_of(int64_t cell) const {
    const auto links = level_.links_of(cell);
    if (links.empty()) return {};
    Hold<C> nothing{};
    std::copy_n(links[0].spring.centre(), kLevers<C>, nothing.centre());
    SpringSum<C> to_neighbours(nothing, kPlain), to_ground(nothing, kPlain);
    double by_component[C] = {};
    for (const Link<T, C>& link : links) {
      (link.other == level_.ground() ? to_ground : to_neighbours).add(converted<double>(link.spring));
      for (int c = 0; c < C && link.other == level_.ground(); ++c)
        by_component[c] += link.kind() < kGround || link.kind() == kGround + c ? link.spring.stiffness() : 0;
    }
    Hold<C> hold = to_neighbours.total(), ground = to_ground.total();
    if (hold.stiffness() == 0 || ground.stiffness() == 0) return hold;
    const bool cannot_slide = std::ranges::min(by_component) > kHeld * hold.stiffness();
    if (cannot_slide && total_turning(ground) >= kHeld * total_turning(about(hold, ground.centre()))) return {};
    ground.stiffness() = std::ranges::max(by_component);
    add_to(hold, ground);
    return hold;
  }

  Index index_of(int64_t cell) const {
    const Index& own = level_.blocks[cell];
    return {own[0] >> halved_[0], own[1] >> halved_[1], own[2] >> halved_[2]};
  }

  int64_t block_of(int64_t cell) const { return coarser_.at(index_of(cell)); }
  Hold<C>& hold(uint32_t rank) { return holds_[members_[rank]]; }

  uint32_t root(uint32_t rank) const {
    while (roots_[rank] != rank) rank = roots_[rank];
    return rank;
  }

  void unite(uint32_t kept, uint32_t other) {
    roots_[other] = kept, sizes_[kept] += sizes_[other], add_to(hold(kept), hold(other));
  }

  void join_within(int64_t block, double least, std::vector<Bond>& bonds, std::vector<Bond>& merged) {
    const uint32_t begin = starts_[block], end = starts_[block + 1];
    const auto is_here = [&](uint32_t rank) { return rank >= begin && rank < end; };
    bonds.clear();
    for (uint32_t rank = begin; rank < end; ++rank) {
      for (const Link<T, C>& link : level_.links_of(members_[rank])) {
        if (link.other == level_.ground() || link.kind() != kPlain) continue;
        // A stray that has gone to another block stays there.
        const uint32_t other = ranks_[link.other];
        if (other > rank && other < end && is_here(roots_[rank]) && is_here(roots_[other]))
          bonds.push_back({rank, other, 0, converted<double>(link.spring)});
      }
    }
    for (bool has_joined = true; has_joined;) {
      merged.clear();
      for (Bond& bond : bonds) std::tie(bond.a, bond.b) = std::minmax({root(bond.a), root(bond.b)});
      std::erase_if(bonds, [&](const Bond& bond) { return bond.a == bond.b || !is_here(bond.a) || !is_here(bond.b); });
      std::ranges::sort(bonds, {}, [](const Bond& bond) { return uint64_t{bond.a} << 32 | bond.b; });
      for (size_t i = 0; i < bonds.size();) {
        const uint32_t a = bonds[i].a, b = bonds[i].b;
        SpringSum<C> sum(bonds[i].spring, kPlain);
        while (++i < bonds.size() && bonds[i].a == a && bonds[i].b == b) sum.add(bonds[i].spring);
        const Spring<double, C> spring = sum.total();
        merged.push_back({a, b, strength(spring, hold(a), hold(b)), spring});
      }
      std::swap(bonds, merged);
      std::ranges::sort(bonds, std::greater{}, &Bond::strength);
      has_joined = false;
      for (const Bond& bond : bonds) {
        if (!(bond.strength >= least)) break;
        const uint32_t a = root(bond.a), b = root(bond.b);
        if (a == b || strength(bond.spring, hold(a), hold(b)) < least) continue;
        sizes_[a] >= sizes_[b] ? unite(a, b) : unite(b, a);
        has_joined = true;
      }
    }
  }

  // The side of a block cuts slivers off the body, which would stay cells of their own on every level.
  void adopt_strays(double least) {
    for (uint32_t rank = 0; rank < roots_.size(); ++rank) {
      if (roots_[rank] != rank || sizes_[rank] > 1) continue;
      uint32_t best = rank;
      double best_strength = C == 1 ? least : 2 * least;
      for (const Link<T, C>& link : level_.links_of(members_[rank])) {
        if (link.other == level_.ground() || link.kind() != kPlain || ranks_[link.other] == kNoCell) continue;
        const uint32_t other = root(ranks_[link.other]);
        const double found = strength(converted<double>(link.spring), hold(rank), hold(other));
        if (found > best_strength) best = other, best_strength = found;
      }
      if (best != rank) unite(best, rank);
    }
  }
};

}  // namespace pixelfem::aggregation
