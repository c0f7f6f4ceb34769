// A fused decoder layer for one new token. As separate torch ops, it would spend much of its time in Python.
#pragma once

#include "attention.h"

namespace sl {

struct Step {
  const float *cos, *sin;
  int64_t length;  // tokens already in the KV cache
  float eps;
};

inline void rms_norm(const float* x, const float* weight, int64_t size, float eps, float* out) {
  float squares;
  dot_rows(x, &x, 1, size, &squares);
  const float scale = 1.0f / std::sqrt(squares / size + eps);
  for (int64_t k = 0; k < size; ++k) out[k] = weight[k] * (x[k] * scale);
}

// QK-norm and RoPE, which turns the two halves of a head.
inline void turn_head(float* head, const float* norm, int64_t size, const Step& step) {
  if (norm) rms_norm(head, norm, size, step.eps, head);
  for (int64_t k = 0, half = size / 2; k < half; ++k) {
    const float low = head[k], high = head[half + k];
    head[k] = low * step.cos[k] - high * step.sin[k];
    head[half + k] = high * step.cos[half + k] + low * step.sin[half + k];
  }
}

inline void attend(const sl_call& call, const sl_layer& layer, const sl_cache& cache, const float* x, const Step& step,
                   float* out) {
  const int64_t size = cache.head_size, heads = layer.q.rows / size;
  float *q = scratch<Use::kSpilled>(layer.q.rows + 2 * layer.k.rows), *k = q + layer.q.rows, *v = k + layer.k.rows;
  multiply_few(call, x, layer.q, q);
  multiply_few(call, x, layer.k, k);
  multiply_few(call, x, layer.v, v);
  parallel_for(call, cache.heads, [&](int64_t head) {
    turn_head(k + head * size, layer.k_norm, size, step);
    write_token(cache, head, step.length, k + head * size, v + head * size);
  });
  const float tolerance = layer.q.bits == 4 ? 5e-3f : 1e-4f;  // well below the errors of such weights
  parallel_for(call, heads, [&](int64_t head) {
    turn_head(q + head * size, layer.q_norm, size, step);
    attend_head(q + head * size, cache, head / (heads / cache.heads), step.length + 1, tolerance);
  });
  multiply_few(call, q, layer.o, out);
}

inline void decode(const sl_call& call, const sl_layer& layer, const sl_cache& cache, const float* x, const Step& step,
                   float* out, float* normed) {
  rms_norm(x, layer.norm, call.hidden, step.eps, normed);
  attend(call, layer, cache, normed, step, out);
  for (int64_t i = 0; i < call.hidden; ++i) out[i] += x[i];
  rms_norm(out, layer.mlp_norm, call.hidden, step.eps, normed);
  if (!layer.down.values) return;
  float *scores = scratch<Use::kSpilled>(call.neurons + call.hidden), *y = scores + call.neurons;
  multiply_few(call, normed, layer.first, scores);
  if (const int64_t group = call.neurons / layer.first.rows; group > 1) {  // a shared gate
    for (int64_t row = layer.first.rows - 1; row >= 0; --row) std::fill_n(scores + row * group, group, +scores[row]);
  }
  quantized_scores_to_output(call, scores, normed, layer.up.values ? &layer.up : nullptr, layer.down, y);
  for (int64_t i = 0; i < call.hidden; ++i) out[i] += y[i];
}

}  // namespace sl
