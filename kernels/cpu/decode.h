// All that a layer does to one new token before its MLP. As separate torch ops, Python would take a third of the time.
#pragma once

#include "int8.h"

namespace sl {

inline void rms_norm(const float* x, const float* weight, int64_t size, float eps, float* out) {
  float squares;
  dot_rows(x, &x, 1, size, &squares);
  const float scale = 1.0f / std::sqrt(squares / size + eps);
  for (int64_t k = 0; k < size; ++k) out[k] = weight[k] * (x[k] * scale);
}

// RoPE, on the two halves of a head.
inline void turn_head(float* head, const float* norm, const sl_attention& with, float eps, float* out) {
  const int64_t half = with.head_size / 2;
  if (norm) rms_norm(head, norm, with.head_size, eps, head);
  for (int64_t k = 0; k < half; ++k) {
    const float low = head[k], high = head[half + k];
    out[k] = low * with.cos[k] - high * with.sin[k];
    out[half + k] = high * with.cos[half + k] + low * with.sin[half + k];
  }
}

// Replaces a query by the mean of the values that it weighs.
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

inline void int8_attend(const sl_call& call, const float* x, const sl_attention& with, float eps, float* out,
                        float* normed) {
  const int64_t size = with.head_size, heads = with.q.rows / size, kv_heads = with.k.rows / size;
  float *q = scratch<Use::kSpilled>(with.q.rows + 2 * with.k.rows), *k = q + with.q.rows, *v = k + with.k.rows;
  rms_norm(x, with.norm, call.hidden, eps, normed);
  multiply_few(call, normed, with.q, q);
  multiply_few(call, normed, with.k, k);
  multiply_few(call, normed, with.v, v);
  for (int64_t head = 0; head < kv_heads; ++head) {
    const int64_t at = (head * with.room + with.length) * size;
    turn_head(k + head * size, with.k_norm, with, eps, with.keys + at);
    std::copy_n(v + head * size, size, with.values + at);
  }
  parallel_for(call, heads, [&](int64_t head) {
    const int64_t at = head / (heads / kv_heads) * with.room * size;
    turn_head(q + head * size, with.q_norm, with, eps, q + head * size);
    attend_head(q + head * size, with.keys + at, with.values + at, with.length + 1, size);
  });
  multiply_few(call, q, with.o, out);
  for (int64_t i = 0; i < call.hidden; ++i) out[i] += x[i];
  rms_norm(out, with.next_norm, call.hidden, eps, normed);
}

}  // namespace sl
