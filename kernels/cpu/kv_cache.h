// Writes the quantised KV cache, and computes one token's attention from it in place.
#pragma once

#include "quantized.h"

namespace sl {

inline int16_t* key_tile(const sl_cache& cache, int64_t head, int64_t token) {
  return cache.keys + (head * cache.room + token / kTileRows * kTileRows) * cache.head_size;
}

inline void write_token(const sl_cache& cache, int64_t head, int64_t token, const float* key, const float* value) {
  const int64_t size = cache.head_size, at = head * cache.room + token;
  int16_t *rounded = scratch<Use::kPanels, int16_t>(size), *lane = key_tile(cache, head, token) + token % kTileRows * 2;
  cache.key_scales[at] = round_row(key, size, rounded);
  for (int64_t k = 0; k < size; k += 2) std::copy_n(rounded + k, 2, lane + k * kTileRows);
  const float step = cache.value_scales[at] = largest_magnitude(value, size) / 127;
  const float scale = step > 0x1p-100f ? 1.0f / step : 0.0f;
  int8_t* out = cache.values + at * size;
  for (int64_t k = 0; k < size; ++k) out[k] = static_cast<int8_t>(bit_cast<int32_t>(value[k] * scale + kRounder));
}

inline void fill_cache(const sl_call& call, const float* keys, const float* values, const sl_cache& cache) {
  parallel_for(call, cache.heads, [&](int64_t head) {
    for (int64_t token = 0; token < call.tokens; ++token) {
      const int64_t at = (head * call.tokens + token) * cache.head_size;
      write_token(cache, head, token, keys + at, values + at);
    }
  });
}

// Attention over the first `length` tokens of one head of the cache. The output overwrites `query`.
inline void attend_head(float* query, const sl_cache& cache, int64_t head, int64_t length) {
  const int64_t size = cache.head_size, padded = ceil_div(length, kTileRows) * kTileRows, first = head * cache.room;
  int16_t* rounded = scratch<Use::kPanels, int16_t>(size);
  const Vec scale = splat(round_row(query, size, rounded) / std::sqrt(float(size)));
  float* scores = scratch<Use::kActive>(cache.room);
  for (int64_t token = 0; token < length; token += kTileRows) {
    const int16_t* keys = key_tile(cache, head, token);
    Ints sums[kTileVecs] = {};
    for (int64_t k = 0; k < size; k += 2, keys += 2 * kTileRows) {
      prefetch(keys, kAheadBytes);
      prefetch(cache.values + (first + token) * size, k * kTileRows);  // two streams are faster than one after another
      for (int v = 0; v < kTileVecs; ++v) {
        Vec pairs;
        memcpy(&pairs, keys + 2 * v * kLanes, sizeof(pairs));
        sums[v] = multiply_add<int16_t>(pairs, reinterpret_cast<const char*>(rounded + k), sums[v]);
      }
    }
    for (int v = 0; v < kTileVecs; ++v) {
      const int64_t at = token + v * kLanes;
      store(scores + at, to_floats(sums[v]) * load(cache.key_scales + first + at) * scale);
    }
  }
  std::fill(scores + length, scores + padded, -INFINITY);
  const Vec highest = splat(largest(scores, padded));
  Vec totals = {};
  for (int64_t at = 0; at < padded; at += kLanes) {
    const Vec weights = exp_lanes(load(scores + at) - highest);
    totals += weights;
    store(scores + at, weights * load(cache.value_scales + first + at));
  }
  const float share = 1.0f / sum_lanes(totals);
  RowSum<int8_t> sum(size);
  for (int64_t at = 0; at < length; ++at) sum.add(scores[at] * share, cache.values + (first + at) * size);
  sum.write(query);
}

}  // namespace sl
