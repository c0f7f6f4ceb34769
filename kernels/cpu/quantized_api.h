// What the CPU library adds to the interface: inference on 4-bit and 8-bit weights, with fp32 activations.
#pragma once

#include "sparse_llm.h"

extern "C" {

// A matrix that is read whole. A weight is (code - half the codes' range) * its group's multiplier * its row's scale,
// where a group is 32 columns of a row. The 16 rows of a tile are interleaved, so that a vector's lanes run over rows.
// Field i of a word's low half is its column 2i, and that of its high half is column 2i + 1.
typedef struct {
  uint32_t* codes;      // [tiles, groups, bits, 16]
  uint32_t* low_codes;  // [tiles, groups, 2, 16]: two more bits for each 4-bit code of an LM head; may be null
  int8_t* multipliers;  // [tiles, groups, 16]
  float* scales;        // [tiles * 16]
  const float* bias;    // [rows], may be null
  int64_t rows, columns, bits;
} sl_matrix;

// The matrix values * scales[:, None], of which only the rows of active neurons are read.
typedef struct {
  const int8_t* values;  // [neurons, hidden]
  const float* scales;   // [neurons]
} sl_rows;

// One layer's KV cache, with a scale for each token and head. Keys have outliers, so they get 16 bits: 256 * high +
// low, both signed.
typedef struct {
  int8_t* keys;                      // [heads, high and low, room / 16, head_size / 2, 16, 2]: tiles of 16 tokens
  int8_t* values;                    // [heads, room, head_size]
  float *key_scales, *value_scales;  // [heads, room]
  int64_t heads, room, head_size;
} sl_cache;

// `first` is the gate, or the up projection of a non-gated MLP, whose `up` is then null. Without an MLP, so is `down`.
// A shared gate has fewer rows than the call has neurons.
typedef struct {
  sl_matrix q, k, v, o, first;
  sl_rows up, down;
  const float *norm, *q_norm, *k_norm, *mlp_norm;  // q_norm and k_norm may be null
} sl_layer;

// Fills `out`, which must be all zeros, from weight [rows, columns].
SL_API const char* sl_quantize(const sl_call* call, const float* weight, const sl_matrix* out);

// out [M, columns] = weight[ids]
SL_API const char* sl_quantized_lookup(const sl_call* call, const int64_t* ids, const sl_matrix* weight, float* out);

// out [M, rows] = x weight^T + bias
SL_API const char* sl_quantized_linear(const sl_call* call, const float* x, const sl_matrix* weight, float* out);

// y = h down, with h = a * (x up^T), or the activation a when `up` is null. h replaces the active scores.
SL_API const char* sl_quantized_scores_to_output(const sl_call* call, float* scores, const float* x, const sl_rows* up,
                                                 const sl_rows* down, float* y);

// Writes keys and values [heads, M, head_size] at the start of the cache.
SL_API const char* sl_fill_cache(const sl_call* call, const float* keys, const float* values, const sl_cache* cache);

// The layer's output for one token, whose key and value are appended after the `length` cached ones. `cos` and `sin`
// are [head_size], for its position. `normed` gets the MLP's input.
SL_API const char* sl_decode(const sl_call* call, const sl_layer* layer, const sl_cache* cache, const float* x,
                             const float* cos, const float* sin, int32_t length, float eps, float* out, float* normed);
}
