// Reading TwELL, and the inference kernel that finishes the block from it.
#pragma once

#include <numeric>

#include "gate.h"

namespace sl {

constexpr int kWholeTile = SL_TILE + 1;                   // slots that cannot overflow
constexpr int kMostSpilled = 1024, kMostSlots = 3 << 19;  // most overflowed tiles and slots per range; bounds scratch

// Calls body(first, tokens, read) for ranges of tokens, where read(i, visit) calls visit(neuron, value) for the active
// neurons of token first + i in ascending order. A range's overflowed tiles are recomputed first, as small GEMMs, so
// that heavy tokens share each read of the gate.
template <class T, class Body>
void each_twell_run(const sl_call& call, const sl_twell& twell, const T* x, const T* gate, Body body) {
  const int64_t tiles = ceil_div(call.neurons, SL_TILE);
  auto overflowed = [&](int64_t token, int64_t tile) {
    return tile_at<T>(call, twell, token, tile)->index >= twell.slots;
  };
  auto count_overflowed = [&](int64_t token, int64_t end) {
    int64_t count = 0;
    for (int64_t tile = 0; tile < end; ++tile) count += overflowed(token, tile);
    return count;
  };
  std::vector<int64_t> before(call.tokens + 1);  // prefix sum of the tokens' overflowed tiles
  parallel_for(call, call.tokens, [&](int64_t token) { before[token + 1] = count_overflowed(token, tiles); });
  std::partial_sum(before.begin(), before.end(), before.begin());
  for (int64_t first = 0, end = 0; first < call.tokens; first = end) {
    const int64_t limit = smaller(call.tokens, first + kMostSlots / (tiles * twell.slots));
    for (++end; end < limit && before[end + 1] - before[first] <= kMostSpilled;) ++end;
    Slot<T>* spilled = scratch<Use::kSpilled, Slot<T>>((before[end] - before[first]) * kWholeTile);
    auto spilled_at = [&](int64_t token, int64_t tile) {
      return spilled + (before[token] - before[first] + count_overflowed(token, tile)) * kWholeTile;
    };
    parallel_for(call, before[end] > before[first] ? tiles : 0, [&](int64_t tile) {
      TokenBlock<T> block;
      for (int64_t token = first; token < end; ++token) {
        if (before[token + 1] > before[token] && overflowed(token, tile))
          block.add(x + token * call.hidden, spilled_at(token, tile));
        if (block.count == kBlockTokens || token == end - 1)
          gate_tile(call, block, gate, tile, kWholeTile), block.count = 0;
      }
    });
    body(first, end - first, [&](int64_t i, auto visit) {
      for (int64_t t = 0, token = first + i; t < tiles; ++t) {
        const Slot<T>* tile = overflowed(token, t) ? spilled_at(token, t) : tile_at<T>(call, twell, token, t);
        for (int slot = 1; slot <= tile->index; ++slot) visit(t * SL_TILE + tile[slot].index, tile[slot].value);
      }
    });
  }
}

// All tokens go through `up` and then all through `down`: one weight's active rows mostly fit the last-level cache.
template <class T>
void twell_to_output(const sl_call& call, const sl_twell& twell, const T* x, const T* gate, const T* up, const T* down,
                     T* y, float* row_l1, int32_t* counts, uint8_t* fired) {
  struct Active {
    int32_t neuron;
    float h;
  };
  const int64_t size = call.hidden;
  each_twell_run(call, twell, x, gate, [&](int64_t first, int64_t tokens, auto read) {
    std::vector<int64_t> starts(tokens + 1);
    parallel_for(call, tokens, [&](int64_t i) { read(i, [&](int64_t, T) { ++starts[i + 1]; }); });
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    Active* active = scratch<Use::kActive, Active>(starts.back());
    parallel_for(call, tokens, [&](int64_t i) {
      auto ups = row_dots<T, Active*>(input_row(x + (first + i) * size, size), size,
                                      [](Active* one, float u) { one->h *= u; });
      Active* next = active + starts[i];
      read(i, [&](int64_t neuron, T value) {
        mark(fired + neuron);
        *next = {static_cast<int32_t>(neuron), activation(widen(value), call.squared)};
        if (up) ups.add(next, up + neuron * size);
        ++next;
      });
      ups.flush();
      float l1 = 0.0f;
      for (int64_t at = starts[i]; at < starts[i + 1]; ++at) l1 += __builtin_fabsf(active[at].h);
      row_l1[first + i] = l1;
      counts[first + i] = starts[i + 1] - starts[i];
    });
    sum_rows(call, tokens, y + first * size, [&](int64_t i, auto add) {
      for (int64_t at = starts[i]; at < starts[i + 1]; ++at) add(active[at].h, down + active[at].neuron * size);
    });
  });
}

}  // namespace sl
