// The pointwise part of one level of the multilevel network, fused for prediction. `Level.gates` is its reference
// implementation.
#pragma once

#include <cstdint>

namespace pixelfem {

struct DenseLayer {
  const float *weights, *bias;  // [outputs, inputs] and [outputs]
  int64_t inputs, outputs;
};

// Every array is contiguous.
struct GatesCall {
  int64_t batch, components, rows, columns, coarse_rows, coarse_columns;
  const float* stencil;  // [B, C, C, 9, H, W]
  DenseLayer look, mix, head;
  float* local;                        // like the stencil
  float *inverse, *grounding, *sinks;  // [B, C, H, W]
  float* logits;                       // [B, 9 C C, h, w]
};

}  // namespace pixelfem
