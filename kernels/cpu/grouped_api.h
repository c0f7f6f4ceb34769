// What the CPU library adds to the interface for a gate whose rows are each shared by a group of neurons.
//
// G is the neurons of a group, E = N / G the groups, and P the pairs of a token and a group that is active for it.
#pragma once

#include "sparse_llm.h"

extern "C" {

enum { SL_PAIR_BLOCK = 1024 };  // tokens

// The pairs, sorted by block of tokens, then by group, then by token.
typedef struct {
  int64_t group;     // G
  int64_t* offsets;  // [ceil(M / SL_PAIR_BLOCK) * E + 1]
  int32_t* tokens;   // [P], within the block
  float* gates;      // [P]: relu(score)
} sl_pairs;

// scores [M, E] = x gate^T, where the gate's rows are `stride` values apart. Also the pairs' offsets, which start
// zeroed and end with P, each token's active neurons in `counts`, and each group's tokens in `fired` [E].
SL_API const char* sl_grouped_scores(const sl_call* call, const sl_pairs* pairs, const void* x, const void* gate,
                                     int32_t stride, float* scores, int32_t* counts, int32_t* fired);

// Lists the pairs, and writes y and each token's sum |h|. `values` [P, G] gets x up^T unless it is null. The
// workspace has P * G floats.
SL_API const char* sl_grouped_forward(const sl_call* call, const sl_pairs* pairs, const float* scores, const void* x,
                                      const void* up, const void* down, void* y, float* row_l1, void* values,
                                      float* workspace);

// The gradients of x and, unless those are null, of the weights. The workspace has P * (G + 1) floats.
SL_API const char* sl_grouped_backward(const sl_call* call, const sl_pairs* pairs, const void* values,
                                       const void* grad_y, const float* l1_grad, const void* x, const void* gate,
                                       const void* up, const void* down, void* grad_x, void* grad_gate, void* grad_up,
                                       void* grad_down, float* workspace);
}
