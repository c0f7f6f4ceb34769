// What the CPU library adds to the interface: inference on 8-bit weights, with everything else in fp32.
#pragma once

#include "sparse_llm.h"

extern "C" {

// The matrix values * scales[:, None].
typedef struct {
  const int8_t* values;  // [rows, columns], from -127 to 127
  const float* scales;   // [rows]
  const float* bias;     // [rows], may be null
  int64_t rows, columns;
} sl_int8;

// A decoder layer and its KV cache. Without a gate, or without any MLP, those matrices' values are null.
typedef struct {
  sl_int8 q, k, v, o, gate, up, down;
  const float *norm, *q_norm, *k_norm, *mlp_norm;  // q_norm and k_norm may be null
  float *keys, *values;                            // [key heads, room, head_size]
  int64_t room, head_size;
} sl_layer;

// out [M, rows] = x weight^T + bias.
SL_API const char* sl_int8_linear(const sl_call* call, const float* x, const sl_int8* weight, float* out);

// y = h down, with h = a * (x up^T), or the activation a when `up` is null. h replaces the active scores.
SL_API const char* sl_int8_scores_to_output(const sl_call* call, float* scores, const float* x, const sl_int8* up,
                                            const sl_int8* down, float* y);

// The layer's output for one token, whose key and value are appended after the `length` cached ones. `cos` and `sin`
// are [head_size], for its position. `normed` gets the MLP's input.
SL_API const char* sl_int8_decode(const sl_call* call, const sl_layer* layer, const float* x, const float* cos,
                                  const float* sin, int32_t length, float eps, float* out, float* normed);
}
