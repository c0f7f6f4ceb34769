// The gate GEMM for any GPU from Ampere on: a cp.async pipeline feeding mma.sync. Rows must start on 16 bytes.
#pragma once

#include "pack.cuh"
#include "warp.cuh"

namespace sl {

constexpr int kStages = 4, kStageDepth = 32;
constexpr int kWarpTile = 64;  // tokens, and neurons, of each of the block's 2 x 4 warps

// kRows rows of one stage, in pieces of 16 bytes.
template <int kRows>
struct StagedRows {
  static constexpr int kPieces = kStageDepth / 8;
  alignas(128) bf16 values[kRows][kPieces][8];

  // Swizzled, so that the 8 rows of one ldmatrix fall in different banks.
  __device__ __forceinline__ bf16* at(int row, int piece) { return values[row][piece ^ (row / 2 % kPieces)]; }

  __device__ __forceinline__ void fetch(const bf16* matrix, int rows, int hidden, int first) {
#pragma unroll
    for (int pass = 0; pass < kRows * kPieces / kGateThreads; ++pass) {
      const int i = pass * kGateThreads + threadIdx.x, row = i / kPieces, k = first + i % kPieces * 8;
      const bool inside = row < rows && k < hidden;
      cp_async(at(row, i % kPieces), inside ? matrix + int64_t{row} * hidden + k : matrix, inside ? 16 : 0);
    }
  }
};

union GateStorage {
  struct {
    StagedRows<kBlockTokens> x;
    StagedRows<SL_TILE> gate;
  } stages[kStages];
  PackStorage pack;
};
static_assert(sizeof(GateStorage) <= 99 * 1024, "the most that a block gets on sm_86, sm_89 and sm_120");

__global__ void __launch_bounds__(kGateThreads, 1)
    gate_mma_kernel(sl_call call, const bf16* x, const bf16* gate, sl_twell out) {
  GateStorage& storage = shared_memory<GateStorage>();
  // Tiles vary fastest, so the blocks in flight share a few rows of x and keep the weights in L2.
  const unsigned tiles = ceil_div(call.neurons, SL_TILE);
  const int tile = blockIdx.x % tiles, hidden = call.hidden, steps = ceil_div(hidden, kStageDepth);
  const int64_t first_token = int64_t{blockIdx.x / tiles} * kBlockTokens, first_neuron = int64_t{tile} * SL_TILE;
  const int rows = smaller(kBlockTokens, call.tokens - first_token);
  const int columns = smaller(SL_TILE, call.neurons - first_neuron);
  const int lane = lane_id(), warp = threadIdx.x / kWarp;
  const int warp_row = warp % 2 * kWarpTile, warp_column = warp / 2 * kWarpTile;

  // Commits a group even past the end, so that the number in flight stays the same.
  auto fetch = [&](int step) {
    if (step < steps) {
      storage.stages[step % kStages].x.fetch(x + first_token * hidden, rows, hidden, step * kStageDepth);
      storage.stages[step % kStages].gate.fetch(gate + first_neuron * hidden, columns, hidden, step * kStageDepth);
    }
    cp_async_commit();
  };
  for (int step = 0; step < kStages - 1; ++step) fetch(step);

  float sums[kWarpTile / 16][kWarpTile / 8][4] = {};
  for (int step = 0; step < steps; ++step) {
    cp_async_wait<kStages - 2>();
    __syncthreads();  // this stage has arrived for all, and all have left the one that is fetched next
    fetch(step + kStages - 1);
    auto& stage = storage.stages[step % kStages];
#pragma unroll
    for (int piece = 0; piece < kStageDepth / 8; piece += 2) {
      uint32_t a[kWarpTile / 16][4], b[kWarpTile / 16][4];
#pragma unroll
      for (int i = 0; i < kWarpTile / 16; ++i) {
        ldmatrix_x4(a[i], stage.x.at(warp_row + 16 * i + lane % 16, piece + lane / 16));
        ldmatrix_x4(b[i], stage.gate.at(warp_column + 16 * i + lane / 16 * 8 + lane % 8, piece + lane / 8 % 2));
      }
#pragma unroll
      for (int m = 0; m < kWarpTile / 16; ++m) {
#pragma unroll
        for (int n = 0; n < kWarpTile / 8; ++n) {
          mma_m16n8k16(sums[m][n], a[m], b[n / 2][n % 2 * 2], b[n / 2][n % 2 * 2 + 1]);
        }
      }
    }
  }
  __syncthreads();  // the epilogue reuses the stages' memory

  pack_block(call, out, first_token, tile, threadIdx.x, storage.pack, [&](auto visit) {
#pragma unroll
    for (int m = 0; m < kWarpTile / 16; ++m) {
#pragma unroll
      for (int n = 0; n < kWarpTile / 8; ++n) {
#pragma unroll
        for (int i = 0; i < 4; ++i) {
          visit(warp_row + 16 * m + i / 2 * 8 + lane / 4, warp_column + 8 * n + lane % 4 * 2 + i % 2, sums[m][n][i]);
        }
      }
    }
  });
}

}  // namespace sl
