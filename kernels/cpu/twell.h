// Writing TwELL.
#pragma once

#include "rows.h"

namespace sl {

// Columns must come in ascending order, after the header has been zeroed.
template <class T>
inline void append(Slot<T>* tile, int64_t slots, int column, float score) {
  const T value = narrow<T>(score);
  if (!is_active(widen(value))) return;  // it may have rounded to zero
  // The header keeps the true count, so a reader can tell that this tile overflowed and recompute it.
  if (++tile->index < slots) tile[tile->index] = {static_cast<uint16_t>(column), value};
}

inline int tile_columns(const sl_call& call, int64_t tile) { return smaller(SL_TILE, call.neurons - tile * SL_TILE); }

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

}  // namespace sl
