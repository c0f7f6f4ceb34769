// The gate GEMM on mma.sync. Rows must be 16-byte aligned.
#pragma once

#include "gemm.cuh"
#include "pack.cuh"

namespace sl {

using GateTile = Tile<kBlockTokens, SL_TILE, false, false>;
static_assert(kGateThreads == kGemmThreads);

union GateStorage {
  GateTile::Storage stages;
  PackStorage pack;
};

__global__ void __launch_bounds__(kGateThreads, 1)
    gate_mma_kernel(sl_call call, const bf16* x, const bf16* gate, sl_twell out) {
  GateStorage& storage = shared_memory<GateStorage>();
  // Tiles vary fastest, so the blocks in flight share a few rows of x and keep the weights in L2.
  const unsigned tiles = ceil_div(call.neurons, SL_TILE);
  const int tile = blockIdx.x % tiles, first_token = blockIdx.x / tiles * kBlockTokens;
  GateTile sums(first_token, call.tokens, tile * SL_TILE, call.neurons);
  sums.add<true>(storage.stages, {x, call.hidden}, {gate, call.hidden}, call.hidden);
  pack_block(call, out, first_token, tile, threadIdx.x, storage.pack, [&](auto visit) {
    sums.each_pair(
        [&](int row, int column, float sum, float next) { visit(row, column, sum), visit(row, column + 1, next); });
  });
}

}  // namespace sl
