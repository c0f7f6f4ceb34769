// Writing and reading TwELL, and the inference kernel that finishes the block from it.
#pragma once

#include "rows.h"

namespace sl {

// Columns must come in rising order, after the header has been zeroed.
template <class T>
inline void append(Slot<T>* tile, int64_t slots, int column, float score) {
  const T value = narrow<T>(score);
  if (!is_active(widen(value))) return;  // it may have rounded to zero
  // The header keeps the true count, so a reader can tell that this tile overflowed and recompute it.
  if (++tile->index < slots) tile[tile->index] = {static_cast<uint16_t>(column), value};
}

// Calls visit(column in the tile, score) for every neuron of a tile, active or not.
template <class T, class Visit>
void score_tile(const sl_call& call, const float* x, const T* gate, int64_t tile, Visit visit) {
  const int64_t first = tile * SL_TILE, columns = smaller(SL_TILE, call.neurons - first);
  auto dots = row_dots<T, int>(x, call.hidden, visit);
  for (int column = 0; column < columns; ++column) dots.add(column, gate + (first + column) * call.hidden);
  dots.flush();
}

// Calls visit(neuron, value) for a token's active neurons, in rising order.
template <class T, class Visit>
void read_twell_row(const sl_call& call, const sl_twell& twell, int64_t token, const float* x, const T* gate,
                    Visit visit) {
  for (int64_t t = 0; t * SL_TILE < call.neurons; ++t) {
    const Slot<T>* tile = tile_at<T>(call, twell, token, t);
    if (tile->index < twell.slots) {
      for (int i = 1; i <= tile->index; ++i) visit(t * SL_TILE + tile[i].index, tile[i].value);
    } else {
      score_tile(call, x, gate, t, [&](int column, float score) {
        const T value = narrow<T>(score);
        if (is_active(widen(value))) visit(t * SL_TILE + column, value);
      });
    }
  }
}

template <class T>
void scores_to_twell(const sl_call& call, const T* scores, const sl_twell& out) {
  parallel_for(call, call.tokens, [&](int64_t token) {
    for (int64_t first = 0; first < call.neurons; first += SL_TILE) {
      Slot<T>* tile = tile_at<T>(call, out, token, first / SL_TILE);
      const T* from = scores + token * call.neurons + first;
      const int columns = smaller(SL_TILE, call.neurons - first);
      *tile = {};
      int column = 0;
      for (; column + kLanes <= columns; column += kLanes) {
        for (uint32_t lanes = active_lanes(load(from + column)); lanes; lanes &= lanes - 1) {
          const int at = column + __builtin_ctz(lanes);
          append(tile, out.slots, at, widen(from[at]));
        }
      }
      for (; column < columns; ++column) append(tile, out.slots, column, widen(from[column]));
    }
  });
}

template <class T>
void twell_to_output(const sl_call& call, const sl_twell& twell, const T* x, const T* gate, const T* up, const T* down,
                     T* y, float* row_l1, int32_t* counts, uint8_t* fired) {
  struct Gated {
    int64_t neuron;
    float value;
  };
  const int64_t size = call.hidden;
  parallel_for(call, call.tokens, [&](int64_t token) {
    const float* input = input_row(x + token * size, size);
    RowSum<T> sum(size);
    float l1 = 0.0f;
    int32_t count = 0;
    auto add = [&](Gated gated, float factor) {
      const float h = gated.value * factor;
      l1 += __builtin_fabsf(h);
      sum.add(h, down + gated.neuron * size);
    };
    auto ups = row_dots<T, Gated>(input, size, add);
    read_twell_row(call, twell, token, input, gate, [&](int64_t neuron, T value) {
      ++count;
      mark(fired + neuron);
      if (up) {
        ups.add({neuron, widen(value)}, up + neuron * size);
      } else {
        add({neuron, widen(value)}, 1.0f);
      }
    });
    ups.flush();
    sum.write(y + token * size);
    row_l1[token] = l1;
    counts[token] = count;
  });
}

}  // namespace sl
