// Puts a level's cells in the order of Gauss-Seidel's sweep, and inverts what the cycle needs inverted.
#pragma once

#include <cmath>
#include <span>

#include "rows.h"
#include "set_up.h"

namespace pixelfem::aggregation {

// The inverse of the Cholesky factor of a packed matrix, in place. A direction without stiffness gets a zero row.
PIXELFEM_INLINE void invert_factor(double* matrix, int size) {
  for (int i = 0; i < size; ++i) {
    double* const row = matrix + packed(i, 0);
    // Row i of the factor is the inverse so far times the matrix's row, and the inverse's row follows from that.
    double pivot = row[i];
    for (int j = i - 1; j >= 0; --j) {
      double sum = 0;
      for (int k = 0; k <= j; ++k) sum += matrix[packed(j, 0) + k] * row[k];
      row[j] = sum, pivot -= sum * sum;
    }
    const double scale = pivot > 1e-14 * row[i] ? 1 / std::sqrt(pivot) : 0;
    for (int j = 0; j < i; ++j) {
      const double amount = -scale * row[j];
      row[j] = 0;
      for (int k = 0; k <= j; ++k) row[k] += amount * matrix[packed(j, 0) + k];
    }
    row[i] = scale;
  }
}

template <class T, int C>
class OrderedLevel {
 public:
  static constexpr int M = kModes<C>;
  int64_t cells;
  std::vector<uint32_t> places;   // of each cell of the draft
  std::vector<uint32_t> colours;  // where each begins. No two cells of one colour share a spring
  std::vector<Index> blocks;
  int64_t* starts;
  Link<T, C>* links;
  Pivot<T, C>* pivots;

  OrderedLevel(Draft<T, C> draft, int level, const Allocate& allocate)
      : cells(draft.cells()), places(cells), blocks(cells) {
    colour(draft);
    const int64_t chunks = static_cast<int64_t>(draft.chunks.size());
    starts = allocated<int64_t>(allocate, array_of(level, of_level::starts), cells + 1);
    starts[0] = 0;
    for (int64_t chunk = 0; chunk < chunks; ++chunk)
      draft.each_cell_of(chunk, [&](int64_t cell, auto* begin, auto* end) { starts[places[cell] + 1] = end - begin; });
    for (int64_t cell = 0; cell < cells; ++cell) starts[cell + 1] += starts[cell];
    links = allocated<Link<T, C>>(allocate, array_of(level, of_level::links), starts[cells]);
    pivots = allocated<Pivot<T, C>>(allocate, array_of(level, of_level::pivots), cells);
    parallel_for(chunks, 1, [&](int64_t first, int64_t last) {
      for (int64_t chunk = first; chunk < last; ++chunk) {
        check_interruption();
        draft.each_cell_of(chunk, [&](int64_t cell, auto* begin, auto* end) {
          const uint32_t place = places[cell];
          std::copy(begin, end, links + starts[place]);
          for (Link<T, C>& link : links_of(place)) link.other = link.other == kNoCell ? ground() : places[link.other];
          blocks[place] = draft.blocks[cell], pivots[place] = pivot_of(place);
        });
        draft.chunks[chunk] = {};
      }
    });
  }

  uint32_t ground() const { return static_cast<uint32_t>(cells); }
  std::span<Link<T, C>> links_of(int64_t cell) const { return {links + starts[cell], links + starts[cell + 1]}; }

  // Of the whole level, as `Step::invert` reads it.
  void invert(double* inverse, const Lattice<double>& lattice) const {
    const int size = static_cast<int>(cells) * M;
    std::vector<double> matrix(packed(size, 0));
    for (int cell = 0; cell < cells; ++cell) {
      const Point centre = centre_of(cell);
      for (const Link<T, C>& link : links_of(cell)) {
        Link<double, C> exact;
        exact.spring = converted<double>(link.spring), exact.set_kind(link.kind());
        for (int m = 0; m < M; ++m) {
          const auto add = [&](int column, const Motion<double, C>& force) {
            const Motion<double, C> local = force.force_from(centre.data(), -1);
            for (int i = 0; i < M; ++i)
              matrix[packed(cell * M + i, column)] += cell * M + i >= column ? local.of[i] : 0;
          };
          add(cell * M + m, pull(exact, unit(m, centre), {}, lattice));
          if (link.other < uint32_t(cell))
            add(link.other * M + m, pull(exact, {}, unit(m, centre_of(link.other)), lattice));
        }
      }
    }
    for (int i = 0; i < size; ++i) matrix[packed(i, i)] *= 1 + kShift;
    invert_factor(matrix.data(), size);
    // Each row of the factor is a motion of all cells, and the inverse is the sum of their squares.
    std::vector<double> motion(size), full(int64_t{size} * size);
    for (int row = 0; row < size; ++row) {
      const int used = (row / M + 1) * M;
      for (int cell = 0; cell <= row / M; ++cell) {
        Motion<double, C> local{};
        for (int m = 0; m < M && cell * M + m <= row; ++m) local.of[m] = matrix[packed(row, cell * M + m)];
        std::ranges::copy(local.motion_at(centre_of(cell).data(), -1).of, motion.begin() + cell * M);
      }
      for (int i = 0; i < used; ++i)
        for (int j = 0; j <= i; ++j) full[int64_t{i} * size + j] += motion[i] * motion[j];
    }
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < size; ++j)
        inverse[(int64_t{i / M} * size + j) * M + i % M] = full[int64_t{std::max(i, j)} * size + std::min(i, j)];
    }
  }

 private:
  using Point = std::array<double, 3>;
  static constexpr double kShift = 1e-13;

  Point centre_of(int64_t cell) const {
    Point centre{};
    std::copy_n(pivots[cell].centre(), kLevers<C>, centre.begin());
    return centre;
  }

  static Motion<double, C> unit(int mode, const Point& centre) {
    Motion<double, C> motion{};
    motion.of[mode] = 1;
    return motion.motion_at(centre.data(), -1);
  }

  // Blocks alternate like a chessboard. A cell that meets one of its own colour gets a further one, and those run
  // between the two.
  void colour(const Draft<T, C>& draft) {
    std::vector<uint32_t> counts(2), taken_by(2, kNoCell);
    std::vector<uint32_t>& of_cell = places;
    for (int64_t chunk = 0; chunk < static_cast<int64_t>(draft.chunks.size()); ++chunk) {
      draft.each_cell_of(chunk, [&](int64_t cell, auto* link, auto* end) {
        for (; link < end; ++link)
          if (link->other < cell) taken_by[of_cell[link->other]] = static_cast<uint32_t>(cell);
        uint32_t colour = (draft.blocks[cell][0] + draft.blocks[cell][1] + draft.blocks[cell][2]) & 1;
        while (colour < counts.size() && taken_by[colour] == cell) colour = std::max(colour + 1, 2u);
        if (colour == counts.size()) counts.push_back(0), taken_by.push_back(kNoCell);
        ++counts[of_cell[cell] = colour];
      });
    }
    std::vector<uint32_t> next(counts.size());
    colours = {0};
    for (size_t turn = 0; turn < counts.size(); ++turn) {
      const size_t colour = turn == 0 ? 0 : turn + 1 == counts.size() ? 1 : turn + 1;
      next[colour] = colours.back(), colours.push_back(colours.back() + counts[colour]);
    }
    for (uint32_t& place : places) place = next[place]++;
  }

  Pivot<T, C> pivot_of(int64_t cell) const {
    Pivot<T, C> pivot{};
    double stiffness = 0, moment[3] = {};
    for (const Link<T, C>& link : links_of(cell)) {
      stiffness += link.spring.stiffness();
      for (int c = 0; c < kLevers<C>; ++c) moment[c] += double{link.spring.stiffness()} * link.spring.centre()[c];
    }
    for (int c = 0; c < kLevers<C>; ++c) pivot.centre()[c] = static_cast<T>(stiffness > 0 ? moment[c] / stiffness : 0);
    double matrix[packed(M, 0)] = {};
    Spring<double, C> about_centre{};
    for (const Link<T, C>& link : links_of(cell)) {
      const double own = link.spring.stiffness();
      double lever[3];
      for (int c = 0; c < kLevers<C>; ++c) lever[c] = double{link.spring.centre()[c]} - pivot.centre()[c];
      const auto along = [&](int c) { return link.kind() < kGround || link.kind() == kGround + c ? own : 0; };
      for (int c = 0; c < C; ++c) matrix[packed(c, c)] += along(c);
      for (int r = 0; r < kTurns<C>; ++r) {
        const int next = (r + 1) % C;
        matrix[packed(C + r, r)] -= along(r) * lever[next], matrix[packed(C + r, next)] += along(next) * lever[r];
        for (int s = 0; s <= r; ++s) about_centre.turning(r, s) += link.spring.turning(r, s);
      }
      add_lever(about_centre, own, lever, link.kind());
    }
    for (int r = 0; r < kTurns<C>; ++r)
      for (int s = 0; s <= r; ++s) matrix[packed(C + r, C + s)] = about_centre.turning(r, s);
    invert_factor(matrix, M);
    std::ranges::copy(matrix, &pivot.factor(0, 0));
    return pivot;
  }
};

}  // namespace pixelfem::aggregation
