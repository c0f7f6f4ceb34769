// Packing TwELL after an external GEMM, and the kernels that finish the block from TwELL while decoding.
#pragma once

#include "rows.cuh"

namespace sl {

constexpr int kPackWarps = 4;

// One warp per tile.
__global__ void __launch_bounds__(kPackWarps* kWarp)
    scores_to_twell_kernel(sl_call call, const bf16* scores, sl_twell out) {
  const int64_t tiles = ceil_div(call.neurons, SL_TILE), task = int64_t{blockIdx.x} * kPackWarps + threadIdx.x / kWarp;
  if (task >= call.tokens * tiles) return;
  const int64_t token = task / tiles;
  const int first = task % tiles * SL_TILE;
  static_assert(SL_TILE == kChunk);
  Segment<Hidden<0>, 1> values;
  if (call.neurons % kLaneValues == 0) {
    values.load(scores + token * call.neurons, first, call.neurons);
  } else {
    Segment<Hidden<0, false>, 1> unaligned;
    unaligned.load(scores + token * call.neurons, first, call.neurons);
    values = bit_cast<decltype(values)>(unaligned);
  }
  int own = 0, count = 0;
#pragma unroll
  for (int i = 0; i < kLaneValues; ++i) own += is_active(values.at(0, i));
  int slot = warp_scan(own, count);
  Slot<bf16>* tile = tile_at<bf16>(call, out, token, first / SL_TILE);
  if (lane_id() == 0) tile[0] = {static_cast<uint16_t>(count), {}};
#pragma unroll
  for (int i = 0; i < kLaneValues; ++i) {
    if (is_active(values.at(0, i)) && ++slot < out.slots) {
      tile[slot] = {static_cast<uint16_t>(lane_id() * kLaneValues + i), narrow<bf16>(values.at(0, i))};
    }
  }
}

// The whole warp calls visit(neuron, activation) for the active neurons of one tile, in ascending order.
template <class H, class Visit>
__device__ __forceinline__ void read_tile(const sl_call& call, const sl_twell& twell, int64_t token, int tile,
                                          const RowDots<H>& x, const bf16* gate, Visit visit) {
  // One coalesced load brings a header and 31 values, which then pass between the lanes by shuffles. They are read as
  // words: bit_cast of a slot in memory forgets its alignment, and compiles to four loads of a byte.
  const uint32_t* words = reinterpret_cast<const uint32_t*>(tile_at<bf16>(call, twell, token, tile));
  auto load_slots = [&](int first) { return first + lane_id() < twell.slots ? words[first + lane_id()] : 0u; };
  uint32_t slots = load_slots(0);
  const int count = bit_cast<Slot<bf16>>(__shfl_sync(kAllLanes, slots, 0)).index;
  const bool overflowed = count >= twell.slots;
  const int first = tile * SL_TILE, steps = overflowed ? smaller(SL_TILE, call.neurons - first) : count;
  for (int i = 1; i <= steps; ++i) {
    Slot<bf16> slot;
    if (overflowed) {
      const float bias = call.bias ? widen(static_cast<const bf16*>(call.bias)[first + i - 1]) : 0.0f;
      slot = {static_cast<uint16_t>(i - 1), narrow<bf16>(x(gate + int64_t{first + i - 1} * H::size(call)) + bias)};
      if (!is_active(widen(slot.value))) continue;
    } else {
      if (i % kWarp == 0) slots = load_slots(i);
      slot = bit_cast<Slot<bf16>>(__shfl_sync(kAllLanes, slots, i % kWarp));
    }
    visit(first + slot.index, activation(widen(slot.value), call.squared));
  }
}

// y [tokens, hidden] and each token's statistics. Output<float> holds partial results, one row per token and tile.
template <class T>
struct Output {
  T* y;
  float* row_l1;
  int32_t* counts;
};

// One warp per token (grid x), segment of the output (grid y) and tile (grid z).
template <class H, bool kGated>
__global__ void __launch_bounds__(kWarp, 1)
    tile_output_kernel(sl_call call, sl_twell twell, const bf16* x, const bf16* gate, const bf16* up, const bf16* down,
                       Output<float> out, uint8_t* fired) {
  const int64_t token = blockIdx.x;
  const int size = H::size(call);
  const bool reports = blockIdx.y == 0 && lane_id() == 0;
  const RowDots<H> dots(x + token * size, size);
  RowSum<H> sum{static_cast<int>(blockIdx.y) * H::kChunks * kChunk, size};
  float l1 = 0.0f;
  int count = 0;
  read_tile(call, twell, token, blockIdx.z, dots, gate, [&](int64_t neuron, float h) {
    Segment<H> weights;
    weights.load(down + neuron * size, sum.first, size);  // overlaps with the dot product
    if constexpr (kGated) h *= dots(up + neuron * size);
    sum.add(h, weights);
    l1 += fabsf(h);
    ++count;
    if (reports) fired[neuron] = 1;
  });
  const int64_t row = token * gridDim.z + blockIdx.z;
  sum.write(out.y + row * size);
  if (reports) out.row_l1[row] = l1, out.counts[row] = count;
}

constexpr int kJoinThreads = 128;

// Adds up the partial results of a token (grid x) in a fixed order, with one thread per column.
__global__ void __launch_bounds__(kJoinThreads)
    join_output_kernel(sl_call call, Output<float> parts, int splits, Output<bf16> out) {
  const int64_t token = blockIdx.x, k = blockIdx.y * kJoinThreads + threadIdx.x;
  if (k >= call.hidden) return;
  float y = 0.0f, l1 = 0.0f;
  int count = 0;
  for (int64_t row = token * splits; row < (token + 1) * splits; ++row) {
    y += parts.y[row * call.hidden + k];
    if (k == 0) l1 += parts.row_l1[row], count += parts.counts[row];
  }
  out.y[token * call.hidden + k] = narrow<bf16>(y);
  if (k == 0) out.row_l1[token] = l1, out.counts[token] = count;
}

}  // namespace sl
