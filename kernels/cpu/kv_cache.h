// Writes the quantised KV cache.
#pragma once

#include "quantized.h"

namespace sl {

// The high (0) or low (1) bytes of one head's keys.
inline int8_t* key_bytes(const sl_cache& cache, int64_t head, int byte) {
  return cache.keys + (2 * head + byte) * cache.room * cache.head_size;
}

// Calls put(k, integer) for each of a row's values, with the largest at `most`. Returns the step.
template <class Put>
float round_to(int most, const float* row, int64_t size, Put put) {
  const float step = largest_magnitude(row, size) / most, scale = step > 0x1p-100f ? 1.0f / step : 0.0f;
  for (int64_t k = 0; k < size; ++k) put(k, static_cast<int16_t>(bit_cast<int32_t>(row[k] * scale + kRounder)));
  return step;
}

inline void write_token(const sl_cache& cache, int64_t head, int64_t token, const float* key, const float* value) {
  const int64_t size = cache.head_size, at = head * cache.room + token;
  const int64_t lane = token / kTileRows * kTileRows * size + token % kTileRows * 2;
  int8_t *high = key_bytes(cache, head, 0) + lane, *low = key_bytes(cache, head, 1) + lane;
  cache.key_scales[at] = round_to(127 * 256, key, size, [=](int64_t k, int integer) {
    const int64_t place = k / 2 * 2 * kTileRows + k % 2;
    high[place] = (integer + 128) >> 8, low[place] = static_cast<int8_t>(integer);
  });
  int8_t* out = cache.values + at * size;
  cache.value_scales[at] = round_to(127, value, size, [=](int64_t k, int integer) { out[k] = integer; });
}

inline void fill_cache(const sl_call& call, const float* keys, const float* values, const sl_cache& cache) {
  parallel_for(call, cache.heads, [&](int64_t head) {
    for (int64_t token = 0; token < call.tokens; ++token) {
      const int64_t at = (head * call.tokens + token) * cache.head_size;
      write_token(cache, head, token, keys + at, values + at);
    }
  });
}

}  // namespace sl
