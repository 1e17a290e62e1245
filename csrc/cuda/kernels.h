#pragma once

#include "../call.h"

namespace pixelfem::aggregation {
struct Work;
}

namespace pixelfem::cuda {

extern const Backend kernels;

void aggregate(const aggregation::Work& work);

}  // namespace pixelfem::cuda
