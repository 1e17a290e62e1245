#pragma once

#include <array>
#include <cstdint>

namespace pixelfem {

// In a contiguous field of these sizes, over the planes of each pair of its last `ndim` axes: the squares of four
// elements in which those of one diagonal are more than `contrast` times as stiff as the other two.
int64_t count_corner_contacts(const double* modulus, std::array<int64_t, 3> sizes, int ndim, bool periodic,
                              double contrast);

}  // namespace pixelfem
