// The first coarse level. Within each block of 2^d elements, those that share a face and are alike form one cell. A
// shared edge or corner is a hinge, which joins cells by a point spring but never makes them one.
#pragma once

#include <bit>
#include <stdexcept>

#include "body.h"

namespace pixelfem::aggregation {

template <class T, int D, int C>
class Pieces {
 public:
  Blocks blocks;
  std::vector<Piece> pieces;
  Draft<T, C> draft;

  Pieces(const Body<T, D, C>& body, const Lattice<double>& lattice)
      : blocks{body.elements, {body.steps[0], body.steps[1], body.steps[2]}},
        body_(body),
        lattice_(lattice),
        halved_(blocks.coarsen()),
        hinges_(body.header.nodes()) {
    describe_faces();
    find_pieces();
    if (!body.system.finite_volumes) find_hinges();
    draft.link([&](uint32_t cell, Rows<T, C>& rows) { link(cell, rows); });
  }

  // Gives the elements of a piece the number of its cell.
  static void number(const Body<T, D, C>& body, const Piece& piece, uint32_t cell) {
    uint32_t* const first = body.cells + body.at({piece.column, piece.row, piece.slice});
    for (uint32_t left = piece.elements; left; left &= left - 1) first[body.to_corner(std::countr_zero(left))] = cell;
  }

  int64_t count_hinges() const {
    const uint8_t* const hinges = hinges_.as<uint8_t>();
    return std::count_if(hinges, hinges + body_.header.nodes(), [](uint8_t loose) { return loose != 0; });
  }

 private:
  static constexpr int kCorners = 1 << D;
  // Up to this ratio of moduli, elements move together. At a round one, the choice of units would tip the balance.
  static constexpr T kAlike = T(9.7);
  static constexpr uint32_t kFar[3] = {0xaa, 0xcc, 0xf0};  // of 2^d elements, those in the second layer along each axis
  using Grid = Body<T, D, C>;

  const Grid& body_;
  const Lattice<double> lattice_;
  const Index halved_;
  Memory hinges_;               // by node: the elements around it that hang on the stiffest one through this node alone
  Spring<double, C> faces_[D];  // of unit stiffness, at the origin
  double conductances_[D], point_stiffness_ = 0;
  float to_far_face_[256][D], to_near_face_[256][D];  // from the centroid of a piece to its block's faces, in elements

  void describe_faces() {
    for (int axis = 0; axis < D; ++axis) {
      faces_[axis] = {}, faces_[axis].stiffness() = 1, conductances_[axis] = body_.conductance(axis);
      for (int other = 0; other < D; ++other) {
        double lever[3] = {};
        lever[other] = other == axis ? 0 : body_.steps[other];
        // Twice a face's own second moment, since one layer of elements is stiffer in bending than the continuum.
        add_lever(faces_[axis], 1.0 / 6, lever, kPlain);
      }
      // Half an element's diagonal entry, since two elements are in series.
      point_stiffness_ += conductances_[axis] / (D == 3 ? 9 : 3) / 2;
      for (uint32_t set = 1; set < 256; ++set) {
        const float far = float(std::popcount(set & kFar[axis])) / float(std::popcount(set));
        to_near_face_[set][axis] = 0.5f + far, to_far_face_[set][axis] = halved_[axis] ? 1.5f - far : 0.5f;
      }
    }
  }

  // All that can be reached from `set`, where `open[axis]` has the near elements of the pairs that are joined.
  static PIXELFEM_INLINE uint32_t reach(uint32_t set, const uint32_t (&open)[D]) {
    for (uint32_t before = 0; before != set;) {
      before = set;
      PIXELFEM_UNROLL
      for (int axis = 0; axis < D; ++axis) set |= (set & open[axis]) << (1 << axis) | (set >> (1 << axis) & open[axis]);
    }
    return set;
  }

  void find_pieces() {
    std::vector<std::vector<Piece>> by_row(int64_t{blocks.counts[1]} * blocks.counts[2]);
    uint32_t in_block = (1 << kCorners) - 1;
    for (int axis = 0; axis < D; ++axis) in_block &= halved_[axis] ? ~0u : ~kFar[axis];
    body_.each_row(blocks.counts, [&](int32_t row, int32_t slice) {
      std::vector<Piece>& found = by_row[int64_t{slice} * blocks.counts[1] + row];
      for (int32_t column = 0; column < blocks.counts[0]; ++column) {
        const Index first{column << halved_[0], row << halved_[1], slice << halved_[2]};
        T moduli[kCorners];
        uint32_t left = 0, open[D] = {};
        PIXELFEM_UNROLL
        for (int i = 0; i < kCorners; ++i) {
          moduli[i] = in_block >> i & 1 ? body_.moduli[body_.at(first) + body_.to_corner(i)] : 0;
          left |= (moduli[i] > 0) << i;
        }
        if (!left) continue;
        PIXELFEM_UNROLL
        for (int pair = 0; pair < D * kCorners; ++pair) {
          const int axis = pair / kCorners, i = pair % kCorners, j = i | 1 << axis;
          if (i != j) open[axis] |= ((moduli[i] < kAlike * moduli[j]) & (moduli[j] < kAlike * moduli[i])) << i;
        }
        for (; left; left &= ~found.back().elements)
          found.push_back({first[0], first[1], first[2], reach(left & -left, open)});
      }
    });
    std::vector<int64_t> starts{0};
    for (const std::vector<Piece>& found : by_row) starts.push_back(starts.back() + static_cast<int64_t>(found.size()));
    if (starts.back() >= kNoCell) throw std::length_error("pixelfem: the grid has too many elements for one solve");
    pieces.resize(starts.back()), draft.blocks.resize(starts.back());
    body_.each_row(blocks.counts, [&](int32_t row, int32_t slice) {
      const int64_t line = int64_t{slice} * blocks.counts[1] + row;
      for (int64_t cell = starts[line]; cell < starts[line + 1]; ++cell) {
        const Piece piece = pieces[cell] = by_row[line][cell - starts[line]];
        draft.blocks[cell] = {piece.column >> halved_[0], row, slice};
        number(body_, piece, static_cast<uint32_t>(cell));
      }
    });
  }

  struct Neighbour {
    int64_t element;
    uint32_t kind;  // of a spring to it
    T modulus;
  };

  // An index may be one off the grid, where there is either nothing or the other side.
  PIXELFEM_INLINE Neighbour element_at(Index index) const {
    uint32_t kind = kPlain;
    PIXELFEM_UNROLL
    for (int axis = 0, digit = 1; axis < D; ++axis, digit *= 3) {
      if (!body_.system.wraps[axis]) continue;
      if (index[axis] < 0) index[axis] += body_.elements[axis], kind -= digit;
      else if (index[axis] >= body_.elements[axis]) index[axis] -= body_.elements[axis], kind += digit;
    }
    return {body_.at(index), kind, body_.moduli[body_.at(index)]};
  }

  // Element i of those around a node. The first lies before it along every axis.
  PIXELFEM_INLINE Neighbour around(const Index& node, int i) const {
    return element_at({node[0] - 1 + (i & 1), node[1] - 1 + (i >> 1 & 1), D == 3 ? node[2] - 1 + (i >> 2) : 0});
  }

  void find_hinges() {
    body_.each_row(body_.sizes, [&](int32_t row, int32_t slice) {
      const int64_t first = body_.at({0, row, slice});
      const T* lines[kCorners / 2];
      for (int i = 0; i < kCorners / 2; ++i) lines[i] = body_.moduli + around({1, row, slice}, 2 * i).element;
      const int32_t last = body_.elements[0];
      const bool wraps = body_.system.wraps[0];
      for (int32_t column = 0; column <= last; ++column) {
        if (!(body_.flags[first + column] & Grid::kUnknown)) continue;
        const int32_t sides[2] = {wraps && column == 0 ? last - 1 : column - 1, wraps && column == last ? 0 : column};
        T moduli[kCorners], least = kInfinity<T>, most = 0;
        PIXELFEM_UNROLL
        for (int i = 0; i < kCorners; ++i)
          moduli[i] = lines[i / 2][sides[i % 2]], least = std::min(least, moduli[i]), most = std::max(most, moduli[i]);
        if (most >= kAlike * least) hinges_.as<uint8_t>()[first + column] = loose_elements(moduli);
      }
    });
  }

  // Those from which every path over faces to the stiffest leads through something much weaker than themselves.
  static uint8_t loose_elements(const T (&moduli)[kCorners]) {
    const uint32_t stiffest = 1 << (std::max_element(moduli, moduli + kCorners) - moduli);
    uint32_t loose = 0, left = 0;
    PIXELFEM_UNROLL
    for (int i = 0; i < kCorners; ++i) left |= moduli[i] > 0 ? 1u << i : 0;
    for (left &= ~stiffest; left;) {
      const T own = moduli[std::countr_zero(left)];
      uint32_t firm = 0, equal = 0, open[D];
      PIXELFEM_UNROLL
      for (int i = 0; i < kCorners; ++i) firm |= (kAlike * moduli[i] > own) << i, equal |= (moduli[i] == own) << i;
      PIXELFEM_UNROLL
      for (int axis = 0; axis < D; ++axis) open[axis] = firm & firm >> (1 << axis) & ~kFar[axis];
      loose |= equal & ~reach(stiffest, open), left &= ~equal;
    }
    return static_cast<uint8_t>(loose);
  }

  // At the mean of these corners of an element.
  PIXELFEM_INLINE void place(Spring<double, C>& spring, const Index& element, uint32_t corners) const {
    if constexpr (C > 1) {
      PIXELFEM_UNROLL
      for (int c = 0; c < C; ++c) {
        const double offset = !(corners & kFar[c]) ? 0 : corners & ~kFar[c] ? 0.5 : 1;
        spring.centre()[c] = body_.coordinate(c, element[c] + offset);
        if (!body_.state) continue;
        const T* const u = body_.state + c * body_.header.nodes() + body_.at(element);
        for (uint32_t left = corners; left; left &= left - 1)
          spring.centre()[c] += double{u[body_.to_corner(std::countr_zero(left))]} / std::popcount(corners);
      }
    }
  }

  Spring<double, C> point_spring(double stiffness, const Index& element, int corner) const {
    Spring<double, C> spring{};
    spring.stiffness() = stiffness;
    place(spring, element, 1 << corner);
    return spring;
  }

  void link(uint32_t cell, Rows<T, C>& rows) const {
    const Piece piece = pieces[cell];
    for (uint32_t left = piece.elements; left; left &= left - 1) {
      const int i = std::countr_zero(left);
      const Index element{piece.column + (i & 1), piece.row + (i >> 1 & 1), piece.slice + (i >> 2)};
      const int64_t first = body_.at(element);
      PIXELFEM_UNROLL
      for (int face = 0; face < 2 * D; ++face) {
        const int axis = face / 2, side = face % 2;
        const bool is_inner = halved_[axis] && (i >> axis & 1) != side;
        if (!is_inner || !(piece.elements >> (i ^ 1 << axis) & 1)) link_face(cell, element, axis, side, is_inner, rows);
      }
      if (body_.system.finite_volumes) {
        if (body_.flags[first] & Grid::kHasRobin) link_to_side(cell, element, rows);
        continue;
      }
      uint8_t hinges = 0, all = 0xff, any = 0;
      PIXELFEM_UNROLL
      for (int corner = 0; corner < kCorners; ++corner) {
        const int64_t node = first + body_.to_corner(corner);
        hinges |= hinges_.as<uint8_t>()[node], all &= body_.flags[node], any |= body_.flags[node];
      }
      if (hinges) link_hinges(cell, element, rows);
      if ((all & Grid::kUnknown) != Grid::kUnknown || any & Grid::kHasRobin) link_to_ground(cell, element, rows);
    }
  }

  // As finite volumes would: two resistances in series, from each centroid to the face.
  PIXELFEM_INLINE void link_face(uint32_t cell, const Index& element, int axis, int side, bool is_inner,
                                 Rows<T, C>& rows) const {
    Index beyond = element;
    beyond[axis] += 2 * side - 1;
    const Neighbour next = element_at(beyond);
    if (!(next.modulus > 0)) return;
    const uint32_t other = body_.cells[next.element];
    double own_length = 0.5, other_length = 0.5;
    if (!is_inner) {
      own_length = (side ? to_far_face_ : to_near_face_)[pieces[cell].elements][axis];
      other_length = (side ? to_near_face_ : to_far_face_)[pieces[other].elements][axis];
    }
    if (next.kind != kPlain && body_.elements[axis] % 2 && halved_[axis]) {
      // The last block is one element thick.
      (side ? own_length : other_length) = 0.5;
      (side ? other_length : own_length) = to_near_face_[pieces[side ? other : cell].elements][axis];
    }
    const double own = body_.moduli[body_.at(element)];
    const double stiffness =
        conductances_[axis] * own * next.modulus / (own_length * next.modulus + other_length * own);
    Spring<double, C> spring = faces_[axis];
    for (double& value : spring.values) value *= stiffness;
    place(spring, element, (side ? kFar[axis] : ~kFar[axis]) & ((1 << kCorners) - 1));
    rows.add(cell, other, next.kind, spring, lattice_);
  }

  void link_hinges(uint32_t cell, const Index& element, Rows<T, C>& rows) const {
    for (int corner = 0; corner < kCorners; ++corner) {
      const Index node{element[0] + (corner & 1), element[1] + (corner >> 1 & 1), element[2] + (corner >> 2)};
      const uint32_t loose = hinges_.as<uint8_t>()[body_.at(node)];
      if (!loose) continue;
      Neighbour all[kCorners];
      for (int i = 0; i < kCorners; ++i) all[i] = around(node, i);
      const int own = kCorners - 1 - corner,
                stiffest = int(std::ranges::max_element(all, {}, &Neighbour::modulus) - all);
      for (uint32_t left = own == stiffest ? loose : (loose >> own & 1) << stiffest; left; left &= left - 1) {
        const Neighbour& next = all[std::countr_zero(left)];
        const double mean = 2 / (1.0 / all[own].modulus + 1.0 / next.modulus);
        rows.add(cell, body_.cells[next.element], next.kind, point_spring(point_stiffness_ * mean, element, corner),
                 lattice_);
      }
    }
  }

  // The Robin term of a finite volume spans half an element, and a block's centre is twice as far from the side.
  void link_to_side(uint32_t cell, const Index& element, Rows<T, C>& rows) const {
    rows.add(cell, kNoCell, kGround, point_spring(body_.robin[body_.at(element)] / 2, element, 0), lattice_);
  }

  // Through the element to each corner that is prescribed, or on to the surroundings through a Robin term.
  void link_to_ground(uint32_t cell, const Index& element, Rows<T, C>& rows) const {
    const int64_t first = body_.at(element);
    for (int c = 0; c < C; ++c) {
      double outside[kCorners];  // the stiffness beyond each corner
      for (int corner = 0; corner < kCorners; ++corner) {
        const int64_t node = first + body_.to_corner(corner);
        outside[corner] = body_.flags[node] >> c & 1 ? 0 : kInfinity<double>;
        if (outside[corner] > 0 || !(body_.flags[node] & Grid::kHasRobin)) continue;
        double around = 0;
        for (int i = 0; i < kCorners; ++i) around += body_.weights[node - body_.to_corner(i)];
        outside[corner] = body_.robin[c * body_.header.nodes() + node] * (body_.weights[first] / around);
      }
      for (int corner = 0; corner < kCorners; ++corner) {
        if (!(outside[corner] > 0)) continue;
        double to_free = 0, to_any = 0;
        for (int axis = 0; axis < D; ++axis)
          to_any += conductances_[axis], to_free += outside[corner ^ 1 << axis] > 0 ? 0 : conductances_[axis];
        const double inside = body_.moduli[first] * (to_free > 0 ? to_free : to_any) * 2 / kCorners;
        rows.add(cell, kNoCell, kGround + c, point_spring(1 / (1 / inside + 1 / outside[corner]), element, corner),
                 lattice_);
      }
    }
  }
};

}  // namespace pixelfem::aggregation
