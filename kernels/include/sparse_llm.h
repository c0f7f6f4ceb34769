// The C interface shared by the CPU and CUDA libraries. docs/kernels.md describes the formats.
//
// M is tokens, K hidden and N neurons. Matrices are row-major and contiguous, and every weight is [N, K].
// The caller owns all memory. A kernel returns null, or a message that says what failed.
#pragma once

#include <stdint.h>

#define SL_API __attribute__((visibility("default")))

#ifdef __cplusplus
extern "C" {
#endif

enum { SL_FLOAT32 = 0, SL_BFLOAT16 = 1 };
enum { SL_TILE = 256 };  // columns in a TwELL tile

typedef struct {
  int64_t tokens, hidden, neurons;  // each at least 1
  int32_t dtype;
  int32_t threads;      // CPU only
  int32_t device;       // CUDA only
  int32_t squared;      // nonzero for squared ReLU: the formats hold g = relu(score), and the activation is a = g * g
  void* stream;         // CUDA only
  const void* bias;     // [N], may be null: what the external GEMM added to the scores, for those computed again
  int64_t* candidates;  // CPU only, may be null: the screen adds the number of scores that it computed in full
} sl_call;

// [M, ceil(N / SL_TILE), slots] slots of twice a value's size. A tile's first slot holds its true count, and the
// others a value and its column within the tile, in column order. Readers recompute a tile with count >= slots.
typedef struct {
  void* tiles;
  int64_t slots;
} sl_twell;

// Where the active values are. Every array of values over this pattern is [M, width] followed by [backup_rows, N].
typedef struct {
  int32_t* counts;      // [M], the true counts
  int32_t* backup_row;  // [M]: -1 for a row in the ELL part; backup_rows or more for one that did not fit
  int32_t* columns;     // [M, width], ascending within a row
  void* gate;           // values: relu(x Wg). In the backup, a zero marks an inactive neuron
  int64_t width, backup_rows;
  int32_t*
      lists;  // [2 + M + 2 N], CUDA only: the backup's tokens and the hot neurons, as cuda/dense_parts.cuh has them
} sl_hybrid;

// The same pattern by neuron, with each neuron's tokens in ascending order.
typedef struct {
  int64_t* offsets;  // [N + 1]
  int32_t* entries;  // [M * width + backup_rows * N, 2]: a token, and the index of the value in that token's row
} sl_transposed;

// The `workspace` sizes of sl_twell_to_output, of the three per-token products, and of sl_hybrid_transpose.
SL_API int64_t sl_output_workspace_bytes(const sl_call* call);
SL_API int64_t sl_product_workspace_bytes(const sl_call* call);
SL_API int64_t sl_transpose_workspace_bytes(const sl_call* call);

// out = relu(x gate^T), packed in the GEMM's epilogue. It takes no bias.
// `route` is the index of the GEMM to use; 0 always exists.
SL_API const char* sl_gate_to_twell(const sl_call* call, int32_t route, const void* x, const void* gate,
                                    const sl_twell* out);

// out = relu(scores), for scores [M, N] from an external GEMM such as torch's.
SL_API const char* sl_scores_to_twell(const sl_call* call, const void* scores, const sl_twell* out);

// y = (a * (x up^T)) down, or a down when `up` is null. Also each token's sum |h| and count, and 1 in
// `fired` [N], which starts zeroed, for each active neuron.
SL_API const char* sl_twell_to_output(const sl_call* call, const sl_twell* twell, const void* x, const void* gate,
                                      const void* up, const void* down, void* y, float* row_l1, int32_t* counts,
                                      uint8_t* fired, void* workspace);

// A row goes to the backup if it is longer than `width` or has an overflowed tile. `needed` gets the number of such
// rows; if that exceeds backup_rows, the caller must repeat the work with a larger backup. `fired` [N] counts each
// neuron's tokens. It, out->gate and out->lists start zeroed.
SL_API const char* sl_twell_to_hybrid(const sl_call* call, const sl_twell* twell, const void* x, const void* gate,
                                      const sl_hybrid* out, int32_t* fired, int32_t* needed);

// values = a weight^T where the pattern is active.
SL_API const char* sl_dense_to_hybrid(const sl_call* call, const sl_hybrid* pattern, const void* a, const void* weight,
                                      void* values, void* workspace);

// h = a * up, or a. With `up` null and a plain ReLU, h is the gate and is not written. row_l1 is each token's sum |h|.
SL_API const char* sl_hybrid_activate(const sl_call* call, const sl_hybrid* pattern, const void* up, void* h,
                                      float* row_l1);

// out [M, K] = values weight, plus values2 weight2 unless those are null.
SL_API const char* sl_hybrid_to_dense(const sl_call* call, const sl_hybrid* pattern, const void* values,
                                      const void* weight, const void* values2, const void* weight2, void* out,
                                      void* workspace);

// With d = grad_y down^T + l1_grad[token] * sign(h), summed in fp32: grad = d * up * a', grad_up = d * a, and h as
// above. With `up` null: grad = d * a'.
SL_API const char* sl_inject_l1(const sl_call* call, const sl_hybrid* pattern, const void* grad_y, const void* down,
                                const void* up, const float* l1_grad, void* grad, void* grad_up, void* h,
                                void* workspace);

SL_API const char* sl_hybrid_transpose(const sl_call* call, const sl_hybrid* pattern, const sl_transposed* out,
                                       void* workspace);

// out [N, K] = values^T a, and out2 = values2^T a unless those are null.
SL_API const char* sl_transposed_to_dense(const sl_call* call, const sl_hybrid* pattern,
                                          const sl_transposed* transposed, const void* values, const void* values2,
                                          const void* a, void* out, void* out2);

#ifdef __cplusplus
}
#endif
