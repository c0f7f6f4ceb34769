// Products of fp32 tokens with int8 weights, for inference. Tokens are rounded to int16 as in screen.h. An int8 row is
// within the norm bound given there, so sums are exact and the same for any batch, thread count and instruction set.
#pragma once

#include <numeric>

#include "int8_api.h"
#include "screen.h"

namespace sl {

constexpr int kStreams = 4, kMostApart = 64;  // for a single token: rows read at once, and their largest spacing
constexpr int kWideRows = 8 * kStripNeurons;  // rows per task with many tokens: as int16 they fit a core's cache
constexpr int kRoundedTokens = 8 * 64;        // bounds the scratch memory
static_assert(kRoundedTokens % kPanelTokens == 0);

inline float rescaled(const sl_int8& weight, int64_t row, float sum) {
  return sum * weight.scales[row] + (weight.bias ? weight.bias[row] : 0.0f);
}

inline void dot_streams(const int16_t* x, const int8_t* const* rows, int64_t size, int32_t* out) {
  Ints sums[kStreams] = {};
  int64_t k = 0;
  for (; k + 2 * kLanes <= size; k += 2 * kLanes) {
    Ints xs;
    memcpy(&xs, x + k, sizeof(xs));
#pragma GCC unroll 8
    for (int i = 0; i < kStreams; ++i) sums[i] = multiply_pairs(xs, load_pairs(rows[i] + k), sums[i]);
  }
  for (int i = 0; i < kStreams; ++i) {
    int32_t lanes[kLanes];
    memcpy(lanes, &sums[i], sizeof(lanes));
    out[i] = std::accumulate(lanes, lanes + kLanes, 0);
    for (int64_t rest = k; rest < size; ++rest) out[i] += x[rest] * rows[i][rest];
  }
}

// Memory-bound, so the rows that are read at once are spaced apart, which makes each part of one long sequential read.
inline void multiply_few(const sl_call& call, const float* x, const sl_int8& weight, float* out) {
  const int64_t size = weight.columns, padded = 2 * depth<int16_t>(size);
  const int64_t apart = std::clamp<int64_t>(weight.rows / (4 * kStreams * call.threads), 1, kMostApart);
  int16_t* rounded = scratch<Use::kRoundedInput, int16_t>(call.tokens * padded);
  float steps[kFewTokens];
  for (int m = 0; m < call.tokens; ++m) steps[m] = round_row(x + m * size, size, rounded + m * padded);
  parallel_for(call, ceil_div(weight.rows, kStreams * apart), [&](int64_t task) {
    for (int64_t first = task * kStreams * apart, end = first + apart; first < end; ++first) {
      auto row = [&](int i) { return smaller(first + i * apart, weight.rows - 1); };  // a short task repeats a row
      const int8_t* rows[kStreams];
      for (int i = 0; i < kStreams; ++i) rows[i] = weight.values + row(i) * size;
      for (int m = 0; m < call.tokens; ++m) {
        int32_t sums[kStreams];
        dot_streams(rounded + m * padded, rows, size, sums);
        for (int i = 0; i < kStreams; ++i) out[m * weight.rows + row(i)] = rescaled(weight, row(i), sums[i] * steps[m]);
      }
    }
  });
}

inline void multiply_many(const sl_call& call, const float* x, int tokens, const sl_int8& weight, float* out) {
  const int64_t size = weight.columns, words = depth<int16_t>(size), stride = words + kLineWords;
  float* panels = scratch<Use::kRoundedInput>(ceil_div(tokens, kLanes) * kLanes * words);
  float steps[kRoundedTokens];
  parallel_for(call, ceil_div(tokens, kPanelTokens), [&](int64_t i) {
    const int64_t m = i * kPanelTokens;
    round_panel(x + m * size, smaller(kPanelTokens, tokens - m), size, panels + m * words, steps + m);
  });
  parallel_for(call, ceil_div(weight.rows, kWideRows), [&](int64_t task) {
    const int64_t first = task * kWideRows, rows = smaller(kWideRows, weight.rows - first);
    int16_t* wide = scratch<Use::kWeights, int16_t>(rows * 2 * stride);
    for (int n = 0; n < rows; ++n) std::copy_n(weight.values + (first + n) * size, size, wide + n * 2 * stride);
    for (int m = 0; m < tokens; m += kPanelTokens) {
      const int count = smaller(kPanelTokens, tokens - m);
      int32_t sums[kWideRows][kPanelTokens];
      auto keep = [&](int n, const Ints* found, int vectors) { memcpy(sums[n], found, vectors * sizeof(Ints)); };
      multiply_panel<int16_t>(panels + m * words, count, reinterpret_cast<const char*>(wide), rows, words, stride,
                              keep);
      for (int i = 0; i < count; ++i) {
        float* to = out + (m + i) * weight.rows + first;
        for (int n = 0; n < rows; ++n) to[n] = rescaled(weight, first + n, sums[n][i] * steps[m + i]);
      }
    }
  });
}

inline void int8_linear(const sl_call& call, const float* x, const sl_int8& weight, float* out) {
  if (call.tokens <= kFewTokens) return multiply_few(call, x, weight, out);
  for (int64_t m = 0; m < call.tokens; m += kRoundedTokens) {
    const int tokens = smaller(kRoundedTokens, call.tokens - m);
    multiply_many(call, x + m * weight.columns, tokens, weight, out + m * weight.rows);
  }
}

inline void int8_scores_to_output(const sl_call& call, float* scores, const float* x, const sl_int8* up,
                                  const sl_int8& down, float* y) {
  const int64_t size = call.hidden;
  parallel_for(call, call.tokens, [&](int64_t token) {
    float* h = scores + token * call.neurons;
    int32_t *active = scratch<Use::kActive, int32_t>(call.neurons), count = 0;
    int64_t n = 0;
    for (; n + kLanes <= call.neurons; n += kLanes) {
      for (uint32_t bits = active_lanes(load(h + n)); bits; bits &= bits - 1) active[count++] = n + __builtin_ctz(bits);
    }
    for (; n < call.neurons; ++n) {
      if (is_active(h[n])) active[count++] = n;
    }
    for (int i = 0; call.squared && i < count; ++i) h[active[i]] *= h[active[i]];
    auto ups = row_dots<int8_t, int32_t>(x + token * size, size,
                                         [&](int32_t neuron, float u) { h[neuron] *= u * up->scales[neuron]; });
    for (int i = 0; up && i < count; ++i) ups.add(active[i], up->values + active[i] * size);
    ups.flush();
    RowSum<int8_t> sum(size);
    for (int i = 0; i < count; ++i) sum.add(h[active[i]] * down.scales[active[i]], down.values + active[i] * size);
    sum.write(y + token * size);
  });
}

}  // namespace sl
