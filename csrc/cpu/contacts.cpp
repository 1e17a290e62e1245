// In torch's ops this count takes as long as a whole solve by finite volumes.
#include "contacts.h"

#include <algorithm>
#include <atomic>
#include <cstring>

#include "runtime.h"

namespace pixelfem {
namespace {

// Of the squares whose diagonals are a, d and b, c.
int64_t count_in_rows(const double* a, const double* b, const double* c, const double* d, int64_t length,
                      double contrast) {
  int64_t count = 0;
  for (int64_t i = 0; i < length; ++i) {
    const bool falls = std::min(a[i], d[i]) > contrast * std::max(b[i], c[i]);
    count += falls | (std::min(b[i], c[i]) > contrast * std::max(a[i], d[i]));
  }
  return count;
}

// Only where neighbours differ can there be a contact, and in a segmented image few do.
int64_t count_skipping(const double* a, const double* b, const double* c, const double* d, int64_t length,
                       double contrast) {
  constexpr int64_t kRun = 8;
  int64_t count = 0, i = 0;
  for (; i + kRun <= length; i += kRun) {
    if (std::memcmp(a + i, b + i, kRun * sizeof(double)) == 0) continue;
    count += count_in_rows(a + i, b + i, c + i, d + i, kRun, contrast);
  }
  return count + count_in_rows(a + i, b + i, c + i, d + i, length - i, contrast);
}

}  // namespace

int64_t count_corner_contacts(const double* modulus, std::array<int64_t, 3> sizes, int ndim, bool periodic,
                              double contrast) {
  const int64_t slices = sizes[0], rows = sizes[1], columns = sizes[2], last = columns - 1;
  std::atomic<int64_t> total = 0;
  parallel_for(slices * rows, 1 + 16384 / columns, [&](int64_t begin, int64_t end) {
    const auto at = [&](int64_t slice, int64_t row) {
      return modulus + (slice % slices * rows + row % rows) * columns;
    };
    int64_t count = 0;
    const auto between = [&](const double* own, const double* next) {
      count += count_skipping(own, own + 1, next, next + 1, last, contrast);
      if (periodic) count += count_in_rows(own + last, own, next + last, next, 1, contrast);
    };
    for (int64_t line = begin; line < end; ++line) {
      const int64_t slice = line / rows, row = line % rows;
      const bool has_row = periodic || row + 1 < rows, has_slice = ndim == 3 && (periodic || slice + 1 < slices);
      if (has_row) between(at(slice, row), at(slice, row + 1));
      if (has_slice) between(at(slice, row), at(slice + 1, row));
      if (has_row && has_slice)
        count += count_skipping(at(slice, row), at(slice, row + 1), at(slice + 1, row), at(slice + 1, row + 1), columns,
                                contrast);
    }
    total += count;
  });
  return total;
}

}  // namespace pixelfem
