// The CPU kernels for volumes: slice by slice and row by row, with a vector of elements per step.
//
// Threads share out slices. A node's sum is what the slice of elements before it gave, plus what the one behind it
// gives, wherever the cuts fall, so the bits do not depend on the thread count. Empty vectors and rows of elements are
// skipped.
#include <algorithm>

#include "../voxel.h"
#include "element_rows.h"
#include "sweeps.h"

namespace pixelfem::PIXELFEM_ISA {
namespace {

template <class Law, class T, Kernel kernel>
class VolumeSweep {
 public:
  explicit VolumeSweep(const Call& call)
      : call_(call),
        whole_((call.width - 1) / L * L),
        rest_(static_cast<int>(call.width - 1 - whole_)),
        front_(call),
        back_(call),
        scratch_(is_nodal(kernel) ? (8 * C * (whole_ + L) + call.width) * sizeof(T) : 0) {}

  static void run(const Call& call) {
    // Each thread also works through the slice before its own.
    const int64_t least = std::max<int64_t>(divide_up(kNodesPerThread, call.height * call.width), 1 + is_nodal(kernel));
    if constexpr (is_nodal(kernel)) {
      share_out(call, call.depth, least, &VolumeSweep::assemble);
    } else {
      share_out(call, call.depth - 1, least, &VolumeSweep::per_element);
      if constexpr (kernel == Kernel::energy) add_partial_sums<T>(call, partial_sums(call));
    }
  }

 private:
  static constexpr int C = Law::components, K = Law::coefficients, L = kLanes<T>;
  static constexpr bool kHasDirection = takes_direction(kernel);
  // Below this many nodes, waking a thread costs more than it saves.
  static constexpr int64_t kNodesPerThread = Law::linear ? 8192 / C : 512;
  using V = Vector<T>;
  using Field = Modes<V, C>;
  using Rows = ElementRows<Law, T, kHasDirection>;
  using Cursor = typename Rows::Cursor;

  struct Held {
    const Field& field;
    PIXELFEM_INLINE const Field& operator()() const { return field; }
  };

  const Call& call_;
  const int64_t whole_;  // elements of a row that fill whole vectors
  const int rest_;
  Rows front_, back_;
  Memory scratch_;

  // Calls visit(row, front, back) for the rows of one slice of elements.
  template <class Visitor>
  PIXELFEM_INLINE void each_row(int64_t batch, int64_t slice, const Visitor& visit) {
    front_.go_to_slice(slice, slice);
    back_.go_to_slice(slice + 1, slice);
    Cursor front = front_.start(batch, 0), back = back_.start(batch, 0);
    for (int64_t row = 0; row < call_.height - 1; ++row) {
      if (row > 0) front_.advance(front, batch, row), back_.advance(back, batch, row);
      visit(row, front, back);
    }
  }

  // Returns whether any of these elements is in the domain.
  template <class Lanes>
  static PIXELFEM_INLINE bool read_coefficients(const Cursor& front, int64_t column, Lanes lanes,
                                                Voxel<Law, V>& voxel) {
    PIXELFEM_UNROLL
    for (int k = 0; k < K; ++k) {
      prefetch_beyond(front.coefficient[k] + column);
      voxel.coefficient[k] = lanes.load(front.coefficient[k] + column);
    }
    return in_any_lane(voxel.inside());
  }

  // `first` is 0 for u and C for v.
  template <class Lanes>
  static PIXELFEM_INLINE Field read_field(const Cursor& front, const Cursor& back, int first, int64_t column,
                                          Lanes lanes, const Voxel<Law, V>& voxel) {
    PIXELFEM_UNROLL
    for (int c = 0; c < C; ++c) prefetch_beyond(back.bottom[first + c] + column);
    return voxel.gather(front.corners(first, column, lanes), back.corners(first, column, lanes));
  }

  PIXELFEM_INLINE bool is_empty(const Cursor& front, Voxel<Law, V>& voxel) const {
    for (int64_t column = 0; column < whole_; column += L)
      if (read_coefficients(front, column, AllLanes<T>{}, voxel)) return false;
    return rest_ == 0 || !read_coefficients(front, whole_, FirstLanes<T>(rest_), voxel);
  }

  // Adds to a row of front nodes, and starts the row behind it. As a loop of its own, it does not lengthen the
  // elements' chain of dependent operations, which is what limits them.
  PIXELFEM_INLINE void write_row(const EdgeForces<V>* forces, T* near, T* far) const {
    V before[2] = {};  // what the previous vector's elements gave to their right nodes
    const auto put = [&](int64_t column, auto lanes) PIXELFEM_LAMBDA {
      const EdgeForces<V> force = *forces;
      const V right[2] = {force.at(0, 1), force.at(1, 1)};
      prefetch_beyond(far + column);
      const V sum = force.at(0, 0) + shuffle<ShiftedRight>(before[0], right[0]);
      lanes.store(near + column, lanes.load(near + column) + sum);
      lanes.store(far + column, force.at(1, 0) + shuffle<ShiftedRight>(before[1], right[1]));
      before[0] = right[0], before[1] = right[1];
    };
    const int64_t whole = whole_;
    for (int64_t column = 0; column < whole; column += L, forces += C) put(column, AllLanes<T>{});
    put(whole, FirstLanes<T>(rest_ + 1));
  }

  // Writes the node slices [begin, end).
  void assemble(int64_t batch, int64_t begin, int64_t end) {
    const int64_t plane = call_.height * call_.width, volume = call_.depth * plane;
    T* const out = static_cast<T*>(call_.out) + batch * C * volume;
    for (int c = 0; begin == 0 && c < C; ++c) std::fill_n(out + c * volume, plane, T{});
    for (int64_t slice = std::max<int64_t>(begin - 1, 0); slice < std::min(end, call_.depth - 1); ++slice) {
      assemble_slice(batch, slice, slice < begin ? nullptr : out + slice * plane,
                     slice + 1 < end ? out + (slice + 1) * plane : nullptr);
    }
  }

  void assemble_slice(int64_t batch, int64_t slice, T* front_slice, T* back_slice) {
    const int64_t width = call_.width, volume = call_.depth * call_.height * width, whole = whole_;
    const int64_t count = C * (whole / L + 1);
    const FirstLanes<T> last_elements(rest_);
    // Vector by vector: what the element row above gave to the current node rows, which is zero between slices; and
    // their finished sums.
    EdgeForces<V>*const carry = scratch_.as<EdgeForces<V>>(), *const sums = carry + count;
    T* const spare = reinterpret_cast<T*>(sums + count);  // for a slice that is another thread's
    const auto target = [&](T* nodes, int c, int64_t row) { return nodes ? nodes + c * volume + row * width : spare; };
    const auto write = [&](const EdgeForces<V>* forces, int64_t row) {
      for (int c = 0; c < C; ++c) write_row(forces + c, target(front_slice, c, row), target(back_slice, c, row));
    };
    bool carries = false;
    const auto finish_row = [&](int64_t row) {
      if (std::exchange(carries, false)) write(carry, row), std::fill_n(carry, count, EdgeForces<V>{});
      else
        for (int c = 0; c < C; ++c) std::fill_n(target(back_slice, c, row), width, T{});
    };

    Voxel<Law, V> voxel(call_);
    each_row(batch, slice, [&](int64_t row, const Cursor& front, const Cursor& back) PIXELFEM_LAMBDA {
      if (is_empty(front, voxel)) return finish_row(row);
      carries = true;
      EdgeForces<V>*carried = carry, *sum = sums;
      const auto step = [&](int64_t column, auto elements) PIXELFEM_LAMBDA {
        if (!read_coefficients(front, column, elements, voxel)) {
          for (int c = 0; c < C; ++c) sum[c] = std::exchange(carried[c], {});
          return;
        }
        const Field u = read_field(front, back, 0, column, elements, voxel);
        Field force;
        if constexpr (kHasDirection)
          force = voxel.tangent(Held{u}, Held{read_field(front, back, C, column, elements, voxel)});
        else force = voxel.residual(u);
        PIXELFEM_UNROLL
        for (int c = 0; c < C; ++c) {
          const EdgeForces<V> upper = EdgeForces<V>::from(force.of[c], 0), lower = EdgeForces<V>::from(force.of[c], 1);
          PIXELFEM_UNROLL
          for (int i = 0; i < 4; ++i) sum[c].of[i] = upper.of[i] + carried[c].of[i], carried[c].of[i] = lower.of[i];
        }
      };
      for (int64_t column = 0; column < whole; column += L, carried += C, sum += C) step(column, AllLanes<T>{});
      if (rest_ > 0) step(whole, last_elements);
      write(sums, row);
    });
    finish_row(call_.height - 1);
  }

  // The energy of the element slices [begin, end), or the result for each of their elements.
  void per_element(int64_t batch, int64_t begin, int64_t end) {
    const int64_t columns = call_.width - 1, plane = (call_.height - 1) * columns, volume = (call_.depth - 1) * plane;
    Voxel<Law, V> voxel(call_);
    for (int64_t slice = begin; slice < end; ++slice) {
      LongSum<T> sum;
      each_row(batch, slice, [&](int64_t row, const Cursor& front, const Cursor& back) PIXELFEM_LAMBDA {
        along<T>(columns, [&](int64_t column, auto lanes) PIXELFEM_LAMBDA {
          V values[K] = {};
          if (read_coefficients(front, column, lanes, voxel)) {
            const Field u = read_field(front, back, 0, column, lanes, voxel);
            if constexpr (kernel == Kernel::energy) {
              sum.add(voxel.energy(u));
            } else if constexpr (kHasDirection) {
              const Field v = read_field(front, back, C, column, lanes, voxel);
              PIXELFEM_UNROLL
              for (int k = 0; k < K; ++k) values[k] = voxel.coefficient_grad(u, Held{v}, k);
            } else {
              PIXELFEM_UNROLL
              for (int k = 0; k < K; ++k) values[k] = voxel.element_energy(u, k);
            }
          }
          for (int k = 0; kernel != Kernel::energy && k < K; ++k)
            lanes.store(static_cast<T*>(call_.out) + (batch * K + k) * volume + slice * plane + row * columns + column,
                        values[k]);
        });
      });
      if constexpr (kernel == Kernel::energy) call_.partial_sums[batch * partial_sums(call_) + slice] = sum.total();
    }
  }
};

}  // namespace

template <class T>
void sweep_voxels(const Call& call) {
  dispatch<3, T, VolumeSweep>(call);
}

template void sweep_voxels<PIXELFEM_REAL>(const Call&);

}  // namespace pixelfem::PIXELFEM_ISA
