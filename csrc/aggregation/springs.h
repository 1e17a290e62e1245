// The coarse levels of the aggregation multigrid are networks of cells, joined by springs. A cell of a solid moves
// rigidly, and one of a scalar field has a single value.
//
// A spring takes ten numbers in three dimensions, where a Galerkin product would take 27 blocks of 36 for each cell.
// Forces come from differences of motions, so float32 keeps the rigid motions exactly free of force.
#pragma once

#include "../numbers.h"

namespace pixelfem::aggregation {

// For a field of C components: its rotations, its rigid modes, and the coordinates that those depend on.
template <int C>
constexpr int kTurns = C*(C - 1) / 2;
template <int C>
constexpr int kModes = C + kTurns<C>;
template <int C>
constexpr int kLevers = C > 1 ? C : 0;

// Where a symmetric or triangular matrix keeps an entry.
PIXELFEM_INLINE constexpr int packed(int i, int j) { return i > j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }

// A translation and a small rotation about the origin, or a force and its moment. All cells share the origin, so a
// coarser cell's motion is that of its children, and its force is their sum.
template <class T, int C>
struct Motion {
  T of[kModes<C>];

  PIXELFEM_INLINE void add(const Motion& other, T factor = 1) {
    PIXELFEM_UNROLL
    for (int m = 0; m < kModes<C>; ++m) of[m] += factor * other.of[m];
  }

  // The same motion about `point`, or back from there with a sign of -1. Rotation r turns axis r towards the next.
  PIXELFEM_INLINE Motion motion_at(const T* point, T sign = 1) const {
    Motion moved = *this;
    PIXELFEM_UNROLL
    for (int r = 0; r < kTurns<C>; ++r) {
      const T turn = sign * of[C + r];
      moved.of[r] -= turn * point[(r + 1) % C], moved.of[(r + 1) % C] += turn * point[r];
    }
    return moved;
  }

  // Its transpose: a force at `point`, with its moment about the origin.
  PIXELFEM_INLINE Motion force_from(const T* point, T sign = 1) const {
    Motion moved = *this;
    PIXELFEM_UNROLL
    for (int r = 0; r < kTurns<C>; ++r)
      moved.of[C + r] += sign * (point[r] * of[(r + 1) % C] - point[(r + 1) % C] * of[r]);
    return moved;
  }
};

// What a spring does besides joining two cells that lie side by side. The kinds below kGround are steps across periodic
// sides: (x + 1) + 3 (y + 1) + 9 (z + 1), along the array's axes. kGround + c holds component c to the ground.
constexpr uint32_t kPlain = 13, kGround = 27;

// Many point springs as one: their stiffness, its centroid, and their stiffness in rotation about that.
template <class T, int C>
struct Spring {
  T values[1 + kLevers<C> + packed(kTurns<C>, 0)];

  PIXELFEM_INLINE T& stiffness() { return values[0]; }
  PIXELFEM_INLINE T stiffness() const { return values[0]; }
  PIXELFEM_INLINE T* centre() { return values + 1; }
  PIXELFEM_INLINE const T* centre() const { return values + 1; }
  PIXELFEM_INLINE T& turning(int r, int s) { return values[1 + kLevers<C> + packed(r, s)]; }
  PIXELFEM_INLINE T turning(int r, int s) const { return values[1 + kLevers<C> + packed(r, s)]; }

  // Of a relative motion that is given about the centre, and so is the result.
  PIXELFEM_INLINE Motion<T, C> force(const Motion<T, C>& stretch, uint32_t kind) const {
    Motion<T, C> force{};
    PIXELFEM_UNROLL
    for (int c = 0; c < C; ++c) force.of[c] = kind < kGround || kind == kGround + c ? stiffness() * stretch.of[c] : 0;
    PIXELFEM_UNROLL
    for (int r = 0; r < kTurns<C>; ++r) {
      PIXELFEM_UNROLL
      for (int s = 0; s < kTurns<C>; ++s) force.of[C + r] += turning(r, s) * stretch.of[C + s];
    }
    return force;
  }
};

// A spring as one of its cells sees it. The ground is one more cell, which never moves.
template <class T, int C>
struct Link {
  Spring<T, C> spring;
  uint32_t other, code;

  PIXELFEM_INLINE uint32_t kind() const { return code; }
  void set_kind(uint32_t kind) { code = kind; }
};

// Without rotations it does not matter where a spring leads.
template <class T>
struct Link<T, 1> {
  Spring<T, 1> spring;
  uint32_t other;

  PIXELFEM_INLINE uint32_t kind() const { return kPlain; }
  void set_kind(uint32_t) {}
};

// For each axis of the array, from a node on a periodic side to its copy.
template <class T>
struct Lattice {
  T period[3][3];

  PIXELFEM_INLINE T shift(uint32_t kind, int c) const {
    const int steps = static_cast<int>(kind);
    return T(steps % 3 - 1) * period[0][c] + T(steps / 3 % 3 - 1) * period[1][c] + T(steps / 9 - 1) * period[2][c];
  }
};

// The force that a link takes from its cell.
template <class T, int C>
PIXELFEM_INLINE Motion<T, C> pull(const Link<T, C>& link, const Motion<T, C>& own, const Motion<T, C>& other,
                                  const Lattice<T>& lattice) {
  const T* const centre = link.spring.centre();
  Motion<T, C> stretch = own;
  stretch.add(other, -1);
  if (link.kind() == kPlain) return link.spring.force(stretch.motion_at(centre), kPlain).force_from(centre);
  if (link.kind() < kGround) {
    T shift[3] = {};
    PIXELFEM_UNROLL
    for (int c = 0; c < C; ++c) shift[c] = lattice.shift(link.kind(), c);
    stretch = own;
    stretch.add(other.motion_at(shift, -1), -1);
  }
  return link.spring.force(stretch.motion_at(centre), link.kind()).force_from(centre);
}

// The inverse of a cell's stiffness against its neighbours, as the inverse of its Cholesky factor about a point of the
// cell. In that form rounding cannot make it indefinite.
template <class T, int C>
struct Pivot {
  T values[kLevers<C> + packed(kModes<C>, 0)];

  PIXELFEM_INLINE T* centre() { return values; }
  PIXELFEM_INLINE T& factor(int i, int j) { return values[kLevers<C> + packed(i, j)]; }

  PIXELFEM_INLINE Motion<T, C> solve(const Motion<T, C>& force) const {
    const Motion<T, C> local = force.force_from(values, -1);
    Motion<T, C> motion{};
    PIXELFEM_UNROLL
    for (int i = 0; i < kModes<C>; ++i) {
      const T* const row = values + kLevers<C> + packed(i, 0);
      T half = 0;
      PIXELFEM_UNROLL
      for (int j = 0; j <= i; ++j) half += row[j] * local.of[j];
      PIXELFEM_UNROLL
      for (int j = 0; j <= i; ++j) motion.of[j] += row[j] * half;
    }
    return motion.motion_at(values, -1);
  }
};

}  // namespace pixelfem::aggregation
