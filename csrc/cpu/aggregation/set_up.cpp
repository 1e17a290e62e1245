// Builds the levels one after the other, and writes the coarse part of the cycle down as a list of steps.
#include "set_up.h"

#include <cstdio>
#include <optional>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "grouping.h"
#include "pieces.h"

namespace pixelfem::aggregation {
namespace {

// glibc keeps freed blocks of up to 32 MB, which can add up to a third of what a solve needs.
void release_free_memory() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

struct Outline {
  std::vector<uint32_t> colours;
  int64_t work;  // of one sweep
  bool is_inverted = false;
  int visits = 1;
};

// A W-cycle whose corrections are lengthened, since rigid cells are about twice too stiff. That is Axelsson and
// Vassilevski's AMLI cycle. Unlike a K-cycle it is linear, and needs no sums.
class Program {
 public:
  std::vector<Step> steps;

  Program(std::vector<Outline> levels, bool has_many_hinges) : levels_(std::move(levels)) {
    levels_[0].visits = has_many_hinges ? 3 : 2;
    // A level that is not much smaller than the last repeated one runs once, which bounds the work.
    int64_t above = levels_[0].work;
    for (int level = 0; level < static_cast<int>(levels_.size()); ++level) {
      Outline& own = levels_[level];
      if (2.3 * own.work <= above) own.visits = 2, above = own.work;
      add(Step::clear, level, own.colours.back(), own.colours.back() + 1);  // the ground
    }
    solve(0);
  }

 private:
  std::vector<Outline> levels_;

  void add(Step::Kind kind, int level, uint32_t begin, uint32_t end, double weight = 1) {
    if (begin < end) steps.push_back({kind, level, begin, end, 0, weight});
  }

  // The error is multiplied by (1 - 1.6 t)^2 or (1 - 2.9 t)^2 (1 - t), where t is what one visit would remove. Both
  // stay between 0 and 1, so the cycle is positive.
  void solve(int level) {
    const Outline& own = levels_[level];
    const uint32_t cells = own.colours.back();
    if (own.is_inverted) return add(Step::invert, level, 0, cells);
    add(Step::start, level, 0, own.colours[1]);
    add(Step::clear, level, own.colours[1], cells);
    visit(level, true);
    const double longer = own.visits == 3 ? 2.9 : 1.6;
    for (int count = 1; count < own.visits; ++count) {
      add(Step::remember, level, 0, cells, count == 1 ? longer : 1);
      visit(level, false);
    }
    if (own.visits > 1) add(Step::lengthen, level, 0, cells, longer);
  }

  // Gauss-Seidel forwards, the coarser levels, and Gauss-Seidel backwards. The first colour of a first visit is done.
  void visit(int level, bool is_first) {
    const std::vector<uint32_t>& colours = levels_[level].colours;
    const int count = static_cast<int>(colours.size()) - 1;
    for (int i = is_first; i < count; ++i) add(Step::relax, level, colours[i], colours[i + 1]);
    if (level + 1 < static_cast<int>(levels_.size())) {
      add(Step::gather, level + 1, 0, levels_[level + 1].colours.back());
      // The last colour has no residual but rounding. On a later visit that is of motions which may be far larger
      // than the forces, and must be summed whole for it to cancel.
      steps.back().children_end = colours[count - is_first];
      solve(level + 1);
      add(Step::correct, level, 0, colours[count - 1]);
    }
    for (int i = count - 1; i >= 0; --i) add(Step::relax, level, colours[i], colours[i + 1]);
  }
};

template <class T, int D, int C>
class SetUp {
 public:
  static void run(const System& system, Header& header, const Allocate& allocate) {
    SetUp(header, allocate).build(system);
  }

 private:
  using Ordered = OrderedLevel<T, C>;
  Header& header_;
  const Allocate& allocate_;
  Lattice<double> lattice_{};
  Blocks blocks_{};
  bool has_many_hinges_ = false;

  SetUp(Header& header, const Allocate& allocate) : header_(header), allocate_(allocate) {}

  void build(const System& system) {
    Ordered level = first_level(system);
    // The dense inverse may cost about as much as the rest of the set-up.
    const double largest_inverse = std::clamp(std::cbrt(100.0 * C * header_.nodes()), 48.0, 900.0);
    std::vector<Outline> outlines;
    for (int index = 0;; ++index) {
      header_.cells[index] = level.cells, header_.levels = index + 1;
      outlines.push_back({level.colours, level.starts[level.cells] + level.cells});
      if (const int64_t size = level.cells * kModes<C>; size <= largest_inverse) {
        level.invert(allocated<double>(allocate_, of_grid::last_inverse, size * size), lattice_);
        outlines.back().is_inverted = true;
        break;
      }
      std::optional<Ordered> next = index + 1 < kMaxLevels ? next_level(level, index) : std::nullopt;
      if (!next) break;
      level = std::move(*next);
    }
    const std::vector<Step> steps = Program(std::move(outlines), has_many_hinges_).steps;
    header_.steps = static_cast<int64_t>(steps.size());
    for (const int number : {of_grid::steps, of_grid::steps_on_device})
      std::ranges::copy(steps, allocated<Step>(allocate_, number, header_.steps));
  }

  Ordered first_level(const System& system) {
    const Body<T, D, C> body(system, header_, allocate_);
    std::memcpy(lattice_.period, header_.period, sizeof(header_.period));
    Pieces<T, D, C> found(body, lattice_);
    blocks_ = found.blocks, has_many_hinges_ = C > 1 && 40 * found.count_hinges() > found.draft.cells();
    Ordered level(std::move(found.draft), 0, allocate_);
    Piece* const pieces = allocated<Piece>(allocate_, of_grid::pieces, level.cells);
    parallel_for(level.cells, 4096, [&](int64_t begin, int64_t end) {
      for (int64_t cell = begin; cell < end; ++cell)
        Pieces<T, D, C>::number(body, pieces[level.places[cell]] = found.pieces[cell], level.places[cell]);
    });
    return level;
  }

  // Each level should be much smaller than the last. Where thin parts prevent that, weaker springs have to do.
  Grouping<T, C> group(const Ordered& level) {
    const bool is_one_block = blocks_.count() == 1;
    const Index halved = blocks_.coarsen();
    Grouping<T, C> grouping(level, blocks_, halved);
    const double wanted = std::pow(1.65, is_one_block ? 1 : halved[0] + halved[1] + halved[2]);
    const double first = C == 1 ? 0.2 : 0.14, last = is_one_block ? 1e-30 : C == 1 ? 0.01 : 0.03;
    for (double least = first; wanted * grouping.join(least) > level.cells && least / 2 > last;) least /= 2;
    grouping.number();
    return grouping;
  }

  std::optional<Ordered> next_level(const Ordered& level, int index) {
    Draft<T, C> draft;
    std::vector<uint32_t> groups;
    {
      Grouping<T, C> grouping = group(level);
      draft.blocks = std::move(grouping.blocks), groups = std::move(grouping.groups);
    }
    if (draft.cells() == 0) return std::nullopt;
    std::vector<uint32_t> starts(draft.cells() + 1), children(level.cells);
    list_children(groups.data(), level.ground(), starts, children.data());
    draft.link([&](uint32_t cell, Rows<T, C>& rows) {
      for (uint32_t i = starts[cell]; i < starts[cell + 1]; ++i) {
        for (const Link<T, C>& link : level.links_of(children[i])) {
          const uint32_t other = link.other == level.ground() ? kNoCell : groups[link.other];
          rows.add(cell, other, link.kind(), converted<double>(link.spring), lattice_);
        }
      }
    });
    Ordered next(std::move(draft), index + 1, allocate_);
    uint32_t* const parents = allocated<uint32_t>(allocate_, array_of(index, of_level::parents), level.cells);
    for (int64_t cell = 0; cell < level.cells; ++cell)
      parents[cell] = groups[cell] == kNoCell ? next.ground() : next.places[groups[cell]];
    list_children(
        parents, level.ground(),
        {allocated<uint32_t>(allocate_, array_of(index + 1, of_level::child_starts), next.cells + 1), starts.size()},
        allocated<uint32_t>(allocate_, array_of(index + 1, of_level::children), level.cells));
    return next;
  }

  // Of the first `count` cells.
  static void list_children(const uint32_t* parents, uint32_t count, std::span<uint32_t> starts, uint32_t* children) {
    const auto has_parent = [&](uint32_t cell) { return parents[cell] < starts.size() - 1; };
    std::ranges::fill(starts, 0);
    for (uint32_t cell = 0; cell < count; ++cell)
      if (has_parent(cell)) ++starts[parents[cell]];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (uint32_t cell = count; cell-- > 0;)
      if (has_parent(cell)) children[--starts[parents[cell]]] = cell;
  }
};

}  // namespace

void set_up(const System& system, const Allocate& allocate) {
  const Call& grid = system.elements;
  Header& header = *allocated<Header>(allocate, of_grid::header, 1) = {};
  std::snprintf(header.law, sizeof(header.law), "%s", grid.law);
  header.ndim = grid.cells == Cells::voxels ? 3 : 2, header.components = system.components;
  header.is_double = system.needs_double, header.finite_volumes = system.finite_volumes;
  std::copy_n(system.wraps, 3, header.wraps);
  header.width = grid.width, header.height = grid.height, header.depth = grid.depth;
  std::copy_n(grid.spacing, 3, header.spacing);
  const bool is_large = header.nodes() > 1'000'000;
  if (is_large) release_free_memory();
  dispatch<SetUp>(header, system, header, allocate);
  if (is_large) release_free_memory();
}

}  // namespace pixelfem::aggregation
