// One token's attention, computed from the quantised KV cache in place.
#pragma once

#include "kv_cache.h"

namespace sl {

constexpr int kKeyStreams = 4;
constexpr int kAheadKeyBytes = 512, kAheadValueBytes = 2048;  // prefetch distances

// Adds the rounded query's products with one byte of the keys, for the tiles that begin at `starts`. Distant tiles are
// read at once, since several sequential reads draw more of the memory's bandwidth than one.
inline void add_scores(const int16_t* query, float step, const sl_cache& cache, int64_t head, int byte,
                       const int32_t* starts, int64_t tiles, float* scores) {
  const int64_t size = cache.head_size, apart = ceil_div(tiles, kKeyStreams);
  const float* key_scales = cache.key_scales + head * cache.room;
  const Vec scale = splat(byte ? step : 256 * step);
  for (int64_t first = 0; first < apart; ++first) {
    const int8_t* keys[kKeyStreams];
    for (int t = 0; t < kKeyStreams; ++t) {
      const int64_t start = starts[smaller(first + t * apart, tiles - 1)];
      keys[t] = key_bytes(cache, head, byte) + start * size;
      prefetch(key_scales + start, 0);
      prefetch(cache.value_scales + head * cache.room + start, 0);
    }
    Ints sums[kKeyStreams][kTileVecs] = {};
    for (int64_t k = 0; k < size; k += 2) {
      int32_t pair;
      memcpy(&pair, query + k, sizeof(pair));
#pragma GCC unroll 4
      for (int t = 0; t < kKeyStreams; ++t) {
        prefetch(keys[t] + k * kTileRows, kAheadKeyBytes);
        for (int v = 0; v < kTileVecs; ++v) {
          sums[t][v] = multiply_pairs(load_pairs(keys[t] + k * kTileRows + 2 * v * kLanes), splat(pair), sums[t][v]);
        }
      }
    }
#pragma GCC unroll 16
    for (int i = 0; i < kKeyStreams * kTileVecs; ++i) {
      const int64_t t = i / kTileVecs, v = i % kTileVecs;
      if (first + t * apart >= tiles) break;
      const int64_t at = starts[first + t * apart] + v * kLanes;
      store(scores + at, fma(to_floats(sums[t][v]) * load(key_scales + at), scale, load(scores + at)));
    }
  }
}

// The scores of the first `length` tokens, padded with -inf to whole tiles. A tile's low bytes are read only if
// without them a token's weight would be off by more than `tolerance` times the largest weight.
inline void score_keys(const float* query, const sl_cache& cache, int64_t head, int64_t length, float tolerance,
                       float* scores) {
  const int64_t size = cache.head_size, tiles = ceil_div(length, kTileRows);
  int16_t* rounded = scratch<Use::kPanels, int16_t>(size);
  const float step = round_row(query, size, rounded) / std::sqrt(float(size));
  int32_t* starts = scratch<Use::kCandidates, int32_t>(cache.room / kTileRows);
  for (int64_t tile = 0; tile < tiles; ++tile) starts[tile] = tile * kTileRows;
  const auto add = [&](int byte, int64_t count) {
    add_scores(rounded, step, cache, head, byte, starts, count, scores);
    std::fill(scores + length, scores + tiles * kTileRows, -INFINITY);
  };
  std::fill_n(scores, tiles * kTileRows, 0.0f);
  add(0, tiles);

  // The standard deviation that unread low bytes leave in a score. Six of them guard against a wrong order.
  float squares;
  dot_rows(query, &query, 1, size, &squares);
  const float error = 256 * largest(cache.key_scales + head * cache.room, length) * std::sqrt(squares / size / 12);
  const float lowest = largest(scores, length) - 6 * error - std::log(error / tolerance);
  const auto is_unlikely = [&](int32_t start) { return largest(scores + start, kTileRows) < lowest; };
  add(1, std::remove_if(starts, starts + tiles, is_unlikely) - starts);
}

// out = weights values, from column k on. kVecs vectors of sums stay in registers through all the tokens.
template <int kVecs = 8>
void mix_values(const float* weights, const int8_t* values, int64_t tokens, int64_t size, float* out, int64_t k = 0) {
  for (; k + kVecs * kLanes <= size; k += kVecs * kLanes) {
    Vec sums[kVecs] = {};
    for (int64_t token = 0; token < tokens; ++token) {
      const int8_t* row = values + token * size + k;
      for (int line = 0; line < kVecs * kLanes; line += 64) prefetch(row, kAheadValueBytes + line);
#pragma GCC unroll 8
      for (int v = 0; v < kVecs; ++v) sums[v] = fma(splat(weights[token]), load(row + v * kLanes), sums[v]);
    }
#pragma GCC unroll 8
    for (int v = 0; v < kVecs; ++v) store(out + k + v * kLanes, sums[v]);
  }
  if constexpr (kVecs > 1) return mix_values<kVecs / 2>(weights, values, tokens, size, out, k);
  for (; k < size; ++k) {
    out[k] = 0;
    for (int64_t token = 0; token < tokens; ++token) out[k] += weights[token] * values[token * size + k];
  }
}

// Attention over the first `length` tokens of one head of the cache. The output overwrites `query`.
inline void attend_head(float* query, const sl_cache& cache, int64_t head, int64_t length, float tolerance) {
  const int64_t size = cache.head_size, padded = ceil_div(length, kTileRows) * kTileRows;
  float* scores = scratch<Use::kActive>(cache.room);
  score_keys(query, cache, head, length, tolerance, scores);
  const Vec highest = splat(largest(scores, padded));
  Vec totals = {};
  for (int64_t at = 0; at < padded; at += kLanes) {
    const Vec weights = exp_lanes(load(scores + at) - highest);
    totals += weights;
    store(scores + at, weights * load(cache.value_scales + head * cache.room + at));
  }
  mix_values(scores, cache.values + head * cache.room * size, length, size, query);
  const float share = 1.0f / sum_lanes(totals);
  for (int64_t k = 0; k < size; ++k) query[k] *= share;
}

}  // namespace sl
