// The epilogue of both gate GEMMs: packs a block's accumulators into TwELL, whatever their register layout.
#pragma once

#include <ptx.cuh>

#include "formats.h"

namespace sl {

constexpr int kBlockTokens = 128, kGateThreads = 256, kPackBarrier = 1;

struct PackStorage {
  static constexpr int kWords = SL_TILE / 32;
  uint32_t active[kBlockTokens][kWords + 1];  // one bit per column; padded against bank conflicts
  uint8_t before[kBlockTokens][kWords];       // active columns in the words to the left
};

// each(visit) calls visit(row, column, sum) for this thread's sums. A value's slot is its rank among the row's bits,
// rather than the result of an atomic counter, so the order never depends on which thread came first.
template <class Each>
__device__ __forceinline__ void pack_block(const sl_call& call, const sl_twell& out, int64_t first_token, int tile,
                                           int thread, PackStorage& storage, Each each) {
  constexpr int kWords = PackStorage::kWords;
  const int rows = smaller(kBlockTokens, call.tokens - first_token);
  const int columns = smaller(SL_TILE, call.neurons - int64_t{tile} * SL_TILE);
  if (rows <= 0 || columns <= 0) return;  // CUTLASS rounds its grid up to whole clusters
  Slot<bf16>* const tiles = tile_at<bf16>(call, out, first_token, tile);
  const int slots = out.slots, stride = ceil_div(call.neurons, SL_TILE) * slots;

  for (int i = thread; i < kBlockTokens * kWords; i += kGateThreads) storage.active[i / kWords][i % kWords] = 0;
  named_barrier<kPackBarrier, kGateThreads>();
  each([&](unsigned row, unsigned column, float sum) {
    if (is_active(sum)) atomicOr(&storage.active[row][column / 32], 1u << column % 32);
  });
  named_barrier<kPackBarrier, kGateThreads>();
  if (thread < kBlockTokens) {
    int count = 0;
    for (int word = 0; word < kWords; ++word) {
      // The padding multiplies by zero, which still gives a NaN if the other operand has one.
      const int inside = thread < rows ? columns - 32 * word : 0;
      if (inside < 32) storage.active[thread][word] &= inside > 0 ? (1u << inside) - 1 : 0;
      storage.before[thread][word] = count;
      count += __popc(storage.active[thread][word]);
    }
    // The header keeps the true count, so a reader can tell that this tile overflowed and recompute it.
    if (thread < rows) tiles[thread * stride] = {static_cast<uint16_t>(count), {}};
  }
  named_barrier<kPackBarrier, kGateThreads>();
  each([&](unsigned row, unsigned column, float sum) {
    if (!is_active(sum)) return;
    const uint32_t through = storage.active[row][column / 32] << (31 - column % 32);  // its own bit is now the highest
    const int slot = storage.before[row][column / 32] + __popc(through);
    if (through >> 31 && slot < slots) tiles[row * stride + slot] = {static_cast<uint16_t>(column), narrow<bf16>(sum)};
  });
  // A persistent block goes on to clear the storage for its next tile.
  named_barrier<kPackBarrier, kGateThreads>();
}

}  // namespace sl
