// The up and down projections of a quantised MLP, on the int8 rows of its active neurons.
//
// Spreading bytes over a vector's lanes takes three times as long as multiplying them. So each lane keeps its four
// bytes and takes them one at a time, and the token and the sums are put in that order.
#pragma once

#include "quantized_api.h"
#include "rows.h"

namespace sl {

constexpr int kQuad = 4 * kLanes;
constexpr int kPartNeurons = 32;  // the fewest active ones of a single token that are worth a task
constexpr float kByteScale = 0x1p-24f;

// Byte i of each lane, over kByteScale.
inline Vec lane_byte(const int8_t* from, int i) {
  uint32_t words __attribute__((vector_size(sizeof(Vec))));
  memcpy(&words, from, sizeof(words));
  return to_floats(bit_cast<Ints>(words << (24 - 8 * i) & 0xff000000));
}

// Calls pair(k, its place in that order). Columns after the last whole vector of bytes keep their places.
template <class Pair>
void in_lane_order(int64_t size, Pair pair) {
  int64_t k = 0;
  for (; k + kQuad <= size; k += kQuad) {
    for (int lane = 0; lane < kLanes; ++lane) {
      for (int i = 0; i < 4; ++i) pair(k + 4 * lane + i, k + i * kLanes + lane);
    }
  }
  for (; k < size; ++k) pair(k, k);
}

// Rows end before the hardware's prefetcher gets going. So the next batch is asked for, in order, while one is read.
struct NextRows {
  const int8_t* const* rows;
  int64_t size, at = 0;

  void step() {
    for (int line = 0; line < kGroup * kQuad; line += 64) prefetch(*rows, at + line);
    if ((at += kGroup * kQuad) >= size) at -= size, ++rows;
  }
};

// out[r] = x . rows[r]
inline void dot_bytes(const float* x, const int8_t* const* rows, int64_t size, float* out, NextRows next) {
  Vec sums[kGroup] = {};
  int64_t k = 0;
  for (; k + kQuad <= size; k += kQuad) {
    next.step();
#pragma GCC unroll 32
    for (int n = 0; n < 4 * kGroup; ++n) {
      sums[n / 4] = fma(load(x + k + n % 4 * kLanes), lane_byte(rows[n / 4] + k, n % 4), sums[n / 4]);
    }
  }
#pragma GCC unroll 8
  for (int r = 0; r < kGroup; ++r) out[r] = sum_lanes(sums[r]) * kByteScale;
  for (; k < size; ++k) {
    for (int r = 0; r < kGroup; ++r) out[r] += x[k] * rows[r][k];
  }
}

// sums += factors[r] * rows[r], for every r
inline void add_bytes(const float* factors, const int8_t* const* rows, int64_t size, float* __restrict sums,
                      NextRows next) {
  int64_t k = 0;
  for (; k + kQuad <= size; k += kQuad) {
    next.step();
    Vec totals[4] = {};
#pragma GCC unroll 32
    for (int n = 0; n < 4 * kGroup; ++n) {
      totals[n % 4] = fma(splat(factors[n / 4]), lane_byte(rows[n / 4] + k, n % 4), totals[n % 4]);
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
      store(sums + k + i * kLanes, fma(totals[i], splat(kByteScale), load(sums + k + i * kLanes)));
    }
  }
  for (; k < size; ++k) {
    for (int r = 0; r < kGroup; ++r) sums[k] += factors[r] * rows[r][k];
  }
}

// Turns these neurons' scores into h, and writes the sum of their rows of `down`. `x` and `sums` are in lane order.
inline void add_neurons(const sl_call& call, const int32_t* active, int count, float* h, const float* x,
                        const sl_rows* up, const sl_rows& down, float* sums) {
  std::fill_n(sums, call.hidden, 0.0f);
  for (; count > 0; count -= kGroup, active += kGroup) {
    const int8_t *up_rows[2 * kGroup], *down_rows[2 * kGroup];  // a short last batch repeats its last row, times 0
    for (int r = 0; r < 2 * kGroup; ++r) {
      const int64_t start = active[smaller(r, count - 1)] * call.hidden;
      up_rows[r] = up ? up->values + start : nullptr, down_rows[r] = down.values + start;
    }
    float products[kGroup], factors[kGroup] = {};
    if (up) dot_bytes(x, up_rows, call.hidden, products, {down_rows, call.hidden});
    for (int r = 0; r < smaller(kGroup, count); ++r) {
      const int32_t n = active[r];
      h[n] = activation(h[n], call.squared) * (up ? products[r] * up->scales[n] : 1.0f);
      factors[r] = h[n] * down.scales[n];
    }
    add_bytes(factors, down_rows, call.hidden, sums, {(up ? up_rows : down_rows) + kGroup, call.hidden});
  }
}

// A single token shares its neurons among the threads, in parts that do not depend on their number.
inline void token_output(const sl_call& call, float* h, const float* x, const sl_rows* up, const sl_rows& down,
                         float* y) {
  const int64_t size = call.hidden;
  int32_t *active = scratch<Use::kActive, int32_t>(call.neurons), count = 0;
  for (int64_t n = 0; n < call.neurons; n += kLanes) {
    for (uint32_t bits = active_lanes(load_first(h + n, call.neurons - n)); bits; bits &= bits - 1) {
      active[count++] = n + __builtin_ctz(bits);
    }
  }
  const int parts = call.tokens > 1 ? 1 : std::clamp(count / kPartNeurons / 2 * 2, 1, 8);
  float *ordered = scratch<Use::kSums>((1 + parts) * size), *sums = ordered + size;
  in_lane_order(up ? size : 0, [=](int64_t k, int64_t place) { ordered[place] = x[k]; });
  auto add_part = [&](int64_t part) {
    const int first = count * part / parts, end = count * (part + 1) / parts;
    add_neurons(call, active + first, end - first, h, ordered, up, down, sums + part * size);
  };
  parts > 1 ? parallel_for(call, parts, add_part) : add_part(0);
  for (int part = 1; part < parts; ++part) {
    for (int64_t k = 0; k < size; ++k) sums[k] += sums[part * size + k];
  }
  in_lane_order(size, [=](int64_t k, int64_t place) { y[k] = sums[place]; });
}

inline void quantized_scores_to_output(const sl_call& call, float* scores, const float* x, const sl_rows* up,
                                       const sl_rows& down, float* y) {
  if (call.tokens == 1) return token_output(call, scores, x, up, down, y);
  parallel_for(call, call.tokens, [&](int64_t token) {
    token_output(call, scores + token * call.neurons, x + token * call.hidden, up, down, y + token * call.hidden);
  });
}

}  // namespace sl
