// A fused decoder layer for one new token. As separate torch ops, it would spend much of its time in Python.
#pragma once

#include "int8.h"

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

// RoPE, on the two halves of a head.
inline void turn_head(float* head, const float* norm, int64_t size, const Step& step, float* out) {
  if (norm) rms_norm(head, norm, size, step.eps, head);
  for (int64_t k = 0, half = size / 2; k < half; ++k) {
    const float low = head[k], high = head[half + k];
    out[k] = low * step.cos[k] - high * step.sin[k];
    out[half + k] = high * step.cos[half + k] + low * step.sin[half + k];
  }
}

// Attention for one head. The output overwrites `query`.
inline void attend_head(float* query, const float* keys, const float* values, int64_t length, int64_t size) {
  float *scores = scratch<Use::kActive>(length), total = 0.0f;
  auto dots = row_dots<float, int64_t>(query, size, [&](int64_t at, float score) { scores[at] = score; });
  for (int64_t at = 0; at < length; ++at) dots.add(at, keys + at * size);
  dots.flush();
  const float highest = *std::max_element(scores, scores + length), scale = 1.0f / std::sqrt(float(size));
  for (int64_t at = 0; at < length; ++at) total += scores[at] = std::exp((scores[at] - highest) * scale);
  RowSum<float> sum(size);
  for (int64_t at = 0; at < length; ++at) sum.add(scores[at] / total, values + at * size);
  sum.write(query);
}

inline void attend(const sl_call& call, const sl_layer& layer, const float* x, const Step& step, float* out) {
  const int64_t size = layer.head_size, heads = layer.q.rows / size, kv_heads = layer.k.rows / size;
  float *q = scratch<Use::kSpilled>(layer.q.rows + 2 * layer.k.rows), *k = q + layer.q.rows, *v = k + layer.k.rows;
  multiply_few(call, x, layer.q, q);
  multiply_few(call, x, layer.k, k);
  multiply_few(call, x, layer.v, v);
  for (int64_t head = 0; head < kv_heads; ++head) {
    const int64_t at = (head * layer.room + step.length) * size;
    turn_head(k + head * size, layer.k_norm, size, step, layer.keys + at);
    std::copy_n(v + head * size, size, layer.values + at);
  }
  parallel_for(call, heads, [&](int64_t head) {
    const int64_t at = head / (heads / kv_heads) * layer.room * size;
    turn_head(q + head * size, layer.q_norm, size, step, q + head * size);
    attend_head(q + head * size, layer.keys + at, layer.values + at, step.length + 1, size);
  });
  multiply_few(call, q, layer.o, out);
}

inline void int8_decode(sl_call call, const sl_layer& layer, const float* x, const Step& step, float* out,
                        float* normed) {
  rms_norm(x, layer.norm, call.hidden, step.eps, normed);
  attend(call, layer, normed, step, out);
  for (int64_t i = 0; i < call.hidden; ++i) out[i] += x[i];
  rms_norm(out, layer.mlp_norm, call.hidden, step.eps, normed);
  if (!layer.down.values) return;
  call.neurons = layer.down.rows;
  float *scores = scratch<Use::kSpilled>(call.neurons + call.hidden), *y = scores + call.neurons;
  multiply_few(call, normed, layer.gate.values ? layer.gate : layer.up, scores);
  int8_scores_to_output(call, scores, normed, layer.gate.values ? &layer.up : nullptr, layer.down, y);
  for (int64_t i = 0; i < call.hidden; ++i) out[i] += y[i];
}

}  // namespace sl
