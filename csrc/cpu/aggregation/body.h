// The arrays of the grid itself: the cycle's copy of the coefficients, the smoother's weights, and where the body is.
#pragma once

#include <cmath>
#include <cstring>
#include <limits>

#include "rows.h"
#include "set_up.h"

namespace pixelfem::aggregation {

template <class T, int D, int C>
class Body {
 public:
  static constexpr uint8_t kUnknown = (1 << C) - 1, kHasRobin = 8, kTouched = 16;

  const System& system;
  Header& header;
  const Index sizes, elements;  // of the nodes and the elements; an image is one of each deep
  double steps[3] = {1, 1, 1};  // the spacing in the cycle's units
  // Element fields, laid out as `Header::margin` says. An element without an unknown is left out, like a pore.
  T *weights, *moduli;  // for the smoother, and for the springs
  uint32_t* cells;
  T *inverse, *state = nullptr;
  uint8_t* flags;  // by node, copies included: a bit for each unknown component, and the two above
  T* robin;        // [C, nodes]: the sum of each row of the Robin terms

  Body(const System& given, Header& described, const Allocate& allocate)
      : system(given),
        header(described),
        sizes{int32_t(header.width), int32_t(header.height), int32_t(header.depth)},
        elements{sizes[0] - 1, sizes[1] - 1, D == 3 ? sizes[2] - 1 : 1},
        allocate_(allocate),
        nodes_(header.nodes()),
        flags_(nodes_),
        robin_(given.robin_terms ? C * nodes_ * sizeof(T) : 0),
        moduli_(C > 1 ? (header.margin() + nodes_) * sizeof(T) : 0),
        cells_(given.finite_volumes ? (header.margin() + nodes_) * sizeof(uint32_t) : 0) {
    flags = flags_.as<uint8_t>(), robin = robin_.as<T>();
    weights = zeros<T>(of_grid::weights, header.margin() + nodes_) + header.margin();
    // The iteration of finite volumes does without the numbers of the cells.
    cells = system.finite_volumes ? cells_.as<uint32_t>() : zeros<uint32_t>(of_grid::cells, header.margin() + nodes_);
    cells += header.margin();
    moduli = C > 1 ? moduli_.as<T>() + header.margin() : weights;
    find_unknowns();
    Laws<D>::find(header.law, [&](auto law) {
      using Law = decltype(law);
      if constexpr (Law::solvable && Law::components == C) weigh_elements<Law>();
    });
    list_robin_terms();
    if (system.finite_volumes) weigh_volumes();
    else weigh_nodes();
    list_spans();
    find_periods();
  }

  PIXELFEM_INLINE int64_t at(const Index& index) const {
    return (int64_t{index[2]} * sizes[1] + index[1]) * sizes[0] + index[0];
  }

  // From an element's first node to a corner, whose bits are the axes.
  PIXELFEM_INLINE int64_t to_corner(int corner) const { return at({corner & 1, corner >> 1 & 1, corner >> 2}); }

  // The stiffness of a unit modulus across an element, along an axis.
  double conductance(int axis) const { return steps[0] * steps[1] * steps[2] / (steps[axis] * steps[axis]); }

  // Before any deformation, for an index that may have a fraction.
  PIXELFEM_INLINE double coordinate(int axis, double index) const {
    return (axis ? -steps[axis] : steps[axis]) * (index - sizes[axis] / 2);
  }

  // Calls visit(row, slice) for so many rows, on threads.
  template <class Visitor>
  void each_row(const Index& counts, const Visitor& visit) const {
    parallel_for(int64_t{counts[1]} * counts[2], divide_up(8192, counts[0]), [&](int64_t begin, int64_t end) {
      for (int64_t line = begin; line < end; ++line) {
        if (line % 256 == 0) check_interruption();
        visit(static_cast<int32_t>(line % counts[1]), static_cast<int32_t>(line / counts[1]));
      }
    });
  }

  template <class V>
  void keep(int number, const std::vector<V>& values) const {
    std::copy(values.begin(), values.end(), allocated<V>(allocate_, number, static_cast<int64_t>(values.size())));
  }

 private:
  // Springs have one stiffness in tension and in shear. This share of an element's diagonal lies between the two.
  static constexpr double kShare = 0.6;

  const Allocate& allocate_;
  const int64_t nodes_;
  Memory flags_, robin_, moduli_, cells_;
  std::vector<Seam> seams_;
  double largest_ = 0;  // coefficient

  template <class V>
  V* zeros(int number, int64_t count) const {
    V* const array = allocated<V>(allocate_, number, count);
    parallel_for(count, 1 << 18, [&](int64_t begin, int64_t end) { std::fill(array + begin, array + end, V{}); });
    return array;
  }

  double coefficient(int k, const Index& element) const {
    const Field& field = system.elements.coefficients[k];
    return field.row<double>(0, 0, element[1], element[2])[element[0] * field.column_stride];
  }

  // Calls visit(original, copy) for each copy of a node on periodic sides.
  template <class Visitor>
  void each_copy(const Visitor& visit) const {
    for (const Seam& seam : seams_) {
      each_copy_of(seam, sizes[0], sizes[1], sizes[2], [&](int32_t column, int32_t row, int32_t slice) {
        visit(at({seam.column, seam.row, seam.slice}), at({column, row, slice}));
      });
    }
  }

  // So that float32 holds any system of units.
  void choose_units() {
    header.unit = *std::min_element(header.spacing, header.spacing + D);
    for (int axis = 0; axis < D; ++axis) steps[axis] = header.spacing[axis] / header.unit;
    std::vector<double> by_row(int64_t{elements[1]} * elements[2]);
    each_row(elements, [&](int32_t row, int32_t slice) {
      double largest = 0;
      for (int k = 0; k < header.coefficients; ++k) {
        for (int32_t column = 0; column < elements[0]; ++column)
          largest = std::max(largest, std::abs(coefficient(k, {column, row, slice})));
      }
      by_row[int64_t{slice} * elements[1] + row] = largest;
    });
    largest_ = *std::max_element(by_row.begin(), by_row.end());
    header.scale = 1 / (largest_ * (D == 3 ? header.unit : 1));
    // The largest eigenvalue of an element's Laplacian.
    for (int axis = 0; axis < D; ++axis) header.top = std::max(header.top, conductance(axis) * 4 / (1 << D));
  }

  void find_unknowns() {
    each_row(sizes, [&](int32_t row, int32_t slice) {
      const int64_t first = at({0, row, slice}), end = first + sizes[0];
      uint8_t* const marks = flags;
      for (int c = 0; c < C; ++c) {
        const bool* const unknown = system.unknown + c * nodes_;
        for (int64_t node = first; node < end; ++node) marks[node] |= unknown[node] << c;
      }
    });
    if (system.finite_volumes) return;
    const bool* const wraps = system.wraps;
    for (int32_t slice = 0; slice < sizes[2] - wraps[2]; ++slice) {
      for (int32_t row = 0; row < sizes[1] - wraps[1]; ++row) {
        const uint32_t axes = (wraps[1] && row == 0) << 1 | (wraps[2] && slice == 0) << 2;
        for (int32_t column = 0; column < (axes ? sizes[0] - wraps[0] : wraps[0]); ++column) {
          if (flags[at({column, row, slice})]) seams_.push_back({column, row, slice, axes | (wraps[0] && column == 0)});
        }
      }
    }
    each_copy([&](int64_t original, int64_t copy) { flags[copy] = flags[original]; });
    header.seams = static_cast<int64_t>(seams_.size());
    keep(of_grid::seams, seams_);
  }

  template <class Law>
  void weigh_elements() {
    constexpr int K = Law::coefficients;
    header.is_linear = Law::linear, header.coefficients = K;
    choose_units();
    T* copies[K] = {};
    // A single coefficient is its own weight.
    for (int k = 0; K > 1 && k < K; ++k) copies[k] = zeros<T>(of_grid::coefficients + k, nodes_);
    if constexpr (!Law::linear) copy_state();
    const double inverse_largest = 1 / largest_;
    each_row(elements, [&](int32_t row, int32_t slice) {
      const int64_t first = at({0, row, slice});
      for (int32_t column = 0; column < elements[0]; ++column) {
        const int64_t element = first + column;
        uint8_t corners = 0;
        PIXELFEM_UNROLL
        for (int corner = 0; corner < 1 << D; ++corner) corners |= flags[element + to_corner(corner)];
        if (!(system.finite_volumes ? flags[element] : corners)) continue;
        Material<double, K> material{};
        for (int k = 0; k < K; ++k) material.coefficient[k] = coefficient(k, {column, row, slice}) * inverse_largest;
        const double at_rest = Law::top_modulus({}, material);
        if (!(at_rest > 0)) continue;
        double top = at_rest;
        if constexpr (!Law::linear) top = top_modulus_of<Law>(element, material);
        weights[element] = static_cast<T>(top);
        for (int k = 0; K > 1 && k < K; ++k) copies[k][element] = static_cast<T>(material.coefficient[k]);
        if constexpr (C > 1) {
          const Material<double, 2> plain{{material.coefficient[0], material.coefficient[1]}, 0, 0};
          const double stiffening = Law::linear ? 1 : std::sqrt(top / at_rest);
          moduli[element] = static_cast<T>(Elasticity<D>::hourglass_stiffness(plain, kShare) * stiffening);
        }
      }
    });
  }

  void copy_state() {
    state = allocated<T>(allocate_, of_grid::state, C * nodes_);
    const Field& u = system.elements.u;
    each_row(sizes, [&](int32_t row, int32_t slice) {
      for (int c = 0; c < C; ++c) {
        for (int32_t column = 0; column < sizes[0]; ++column) {
          const double value = u.row<double>(0, c, row, slice)[column * u.column_stride];
          state[c * nodes_ + at({column, row, slice})] = static_cast<T>(value / header.unit);
        }
      }
    });
  }

  // The largest over the Gauss points.
  template <class Law>
  double top_modulus_of(int64_t element, const Material<double, Law::coefficients>& material) const {
    constexpr double kNear = 0.78867513459481288;
    double slopes[D][C][1 << D];  // along the edge that has each corner, and then at the Gauss point nearest to it
    for (int axis = 0; axis < D; ++axis) {
      const double step = axis ? -steps[axis] : steps[axis];
      for (int c = 0; c < C; ++c) {
        const T* const u = state + c * nodes_ + element;
        double* const slope = slopes[axis][c];
        for (int i = 0; i < 1 << D; ++i)
          slope[i] = (u[to_corner(i | 1 << axis)] - u[to_corner(i & ~(1 << axis))]) / step;
        for (int across = 1; across < 1 << D; across *= 2) {
          for (int i = 0; i < 1 << D; ++i) {
            if (i & across) continue;
            const double shift = (1 - kNear) * (slope[i + across] - slope[i]);
            slope[i] += shift, slope[i + across] -= shift;
          }
        }
      }
    }
    double top = 0;
    for (int point = 0; point < 1 << D; ++point) {
      Gradient<double, C, D> gradient;
      for (int i = 0; i < D * C; ++i) gradient.along[i / C][i % C] = slopes[i / C][i % C][point];
      top = std::max(top, Law::top_modulus(gradient, material));
    }
    return top;
  }

  void list_robin_terms() {
    struct Entry {
      int64_t row, column;
      double value;
    };
    std::vector<Entry> entries;
    const auto is_unknown = [&](int64_t position) { return flags[position % nodes_] >> position / nodes_ & 1; };
    for (int64_t term = 0; term < system.robin_terms; ++term) {
      for (int end = 0; end < 2; ++end) {
        const int64_t row = system.robin_ends[end * system.robin_terms + term];
        const int64_t other = system.robin_ends[(1 - end) * system.robin_terms + term];
        if (!is_unknown(row)) continue;
        if (system.robin_diagonal[term] != 0) entries.push_back({row, row, system.robin_diagonal[term]});
        if (system.robin_coupling[term] != 0 && is_unknown(other))
          entries.push_back({row, other, system.robin_coupling[term]});
      }
    }
    std::ranges::stable_sort(entries, {}, [](const Entry& entry) { return std::pair(entry.row, entry.column); });
    std::vector<int64_t> rows, starts, columns;
    std::vector<double> values;
    for (const Entry& entry : entries) {
      const bool is_new = rows.empty() || rows.back() != entry.row;
      if (is_new) rows.push_back(entry.row), starts.push_back(static_cast<int64_t>(columns.size()));
      if (is_new || columns.back() != entry.column) columns.push_back(entry.column), values.push_back(0);
      values.back() += entry.value;
      robin[entry.row] += static_cast<T>(entry.value * header.scale), flags[entry.row % nodes_] |= kHasRobin;
    }
    starts.push_back(static_cast<int64_t>(columns.size()));
    header.robin_rows = static_cast<int64_t>(rows.size());
    keep(of_grid::robin_rows, rows), keep(of_grid::robin_starts, starts);
    keep(of_grid::robin_columns, columns), keep(of_grid::robin_values, values);
  }

  void weigh_nodes() {
    inverse = allocated<T>(allocate_, of_grid::inverse, C * nodes_);
    each_row(sizes, [&](int32_t row, int32_t slice) {
      for (int64_t node = at({0, row, slice}), end = node + sizes[0]; node < end; ++node) {
        T sum = 0;
        PIXELFEM_UNROLL
        for (int corner = 0; corner < 1 << D; ++corner) sum += weights[node - to_corner(corner)];
        for (int c = 0; c < C; ++c)
          inverse[c * nodes_ + node] = flags[node] & kHasRobin ? sum + robin[c * nodes_ + node] / T(header.top) : sum;
        flags[node] |= sum > 0 || flags[node] & kUnknown ? kTouched : 0;
      }
    });
    each_copy([&](int64_t original, int64_t copy) {
      for (int c = 0; c < C; ++c) inverse[c * nodes_ + original] += inverse[c * nodes_ + copy];
    });
    parallel_for(C * nodes_, 1 << 16, [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) inverse[i] = system.unknown[i] && inverse[i] > 0 ? 1 / inverse[i] : 0;
    });
  }

  // By the diagonal of the operator, which bounds the eigenvalues by two.
  void weigh_volumes() {
    header.top = 2;
    inverse = zeros<T>(of_grid::inverse, nodes_);
    T halves[D];
    for (int axis = 0; axis < D; ++axis) halves[axis] = static_cast<T>(2 * conductance(axis));
    each_row(elements, [&](int32_t row, int32_t slice) {
      const Index start{0, row, slice};
      const int64_t first = at(start), last = elements[0] - 1;
      const T* const own = weights + first;
      T* const sums = inverse + first;
      const auto add = [&](int axis, int64_t begin, int64_t end, int64_t to) {
        const T half = halves[axis];
        // The least number keeps two pores from giving NaN.
        for (int64_t i = begin; i < end; ++i)
          sums[i] += half * own[i + to] / (own[i] + own[i + to] + std::numeric_limits<T>::min());
      };
      for (int axis = 0; axis < D; ++axis) {
        const int64_t stride = to_corner(1 << axis), across = (elements[axis] - 1) * stride;
        add(axis, 0, last + 1, stride), add(axis, 0, last + 1, -stride);
        if (!system.wraps[axis] || across == 0) continue;
        if (axis == 0) add(0, 0, 1, last), add(0, last, last + 1, -last);
        else if (start[axis] == 0) add(axis, 0, last + 1, across);
        else if (start[axis] == elements[axis] - 1) add(axis, 0, last + 1, -across);
      }
      uint8_t* const marks = flags + first;
      for (int64_t i = 0; i <= last; ++i) {
        const T diagonal = own[i] * sums[i] + (marks[i] & kHasRobin ? robin[first + i] : 0);
        sums[i] = (diagonal > 0) / (diagonal + (diagonal <= 0)), marks[i] |= (marks[i] & kUnknown) * kTouched;
      }
    });
  }

  void list_spans() {
    // A shorter gap costs less than starting a new span. Long rows are cut, so that a GPU can share them out.
    constexpr int32_t kLeastGap = 16, kLongest = 1024;
    std::vector<Span> spans;
    for (int64_t line = 0; line < int64_t{sizes[1]} * sizes[2]; ++line) {
      const uint8_t* const marks = flags + line * sizes[0];
      for (int32_t column = 0; column < sizes[0]; ++column) {
        if (!(marks[column] & kTouched)) continue;
        const int32_t first = column;
        for (int32_t next = first; next < std::min({sizes[0], column + kLeastGap, first + kLongest}); ++next)
          column = marks[next] & kTouched ? next : column;
        spans.push_back({first, int32_t(line % sizes[1]), int32_t(line / sizes[1]), column + 1 - first});
      }
    }
    header.spans = static_cast<int64_t>(spans.size());
    keep(of_grid::spans, spans);
  }

  // A mean gradient deforms the periods too.
  void find_periods() {
    for (int axis = 0; axis < D; ++axis) {
      header.period[axis][axis] = coordinate(axis, elements[axis]) - coordinate(axis, 0);
      const auto seam = std::ranges::find_if(seams_, [&](const Seam& one) { return one.axes >> axis & 1; });
      if (!state || seam == seams_.end()) continue;
      Index index{seam->column, seam->row, seam->slice};
      const int64_t original = at(index);
      index[axis] = elements[axis];
      for (int c = 0; c < C; ++c)
        header.period[axis][c] += state[c * nodes_ + at(index)] - state[c * nodes_ + original];
    }
  }
};

}  // namespace pixelfem::aggregation
