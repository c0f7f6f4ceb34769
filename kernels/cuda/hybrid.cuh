// The training kernels that go token by token over the hybrid format, a warp a row.
#pragma once

#include "rows.cuh"

namespace sl {

// The neuron at one place of a row, or -1 if none is active there.
__device__ __forceinline__ int neuron_at(const sl_hybrid& pattern, const HybridRow& row, int place) {
  if (place >= row.length) return -1;
  if (row.columns) return row.columns[place];
  return is_active(widen(static_cast<const bf16*>(pattern.gate)[row.start + place])) ? place : -1;
}

// The lanes share out a token's active neurons, and call visit(neuron, position of its value).
template <class Visit>
__device__ __forceinline__ void each_active(const sl_call& call, const sl_hybrid& pattern, int64_t token, Visit visit) {
  const HybridRow row = hybrid_row(call, pattern, token);
  for (int place = lane_id(); place < row.length; place += kWarp) {
    const int neuron = neuron_at(pattern, row, place);
    if (neuron >= 0) visit(neuron, row.start + place);
  }
}

// Leaves 1 in backup_row for a row that needs the backup, and 0 for the others.
__global__ void __launch_bounds__(kWarp) count_rows_kernel(sl_call call, sl_twell twell, sl_hybrid out) {
  const int64_t token = blockIdx.x;
  int count = 0;
  bool overflowed = false;
  for (int64_t tile = lane_id(); tile * SL_TILE < call.neurons; tile += kWarp) {
    const int in_tile = tile_at<bf16>(call, twell, token, tile)->index;
    count += in_tile;
    overflowed |= in_tile >= twell.slots;
  }
  count = warp_sum(count);
  // A recomputed tile sums in another order and may find one value more, for which only the backup has room.
  const bool backup = __ballot_sync(kAllLanes, overflowed) || count > out.width;
  if (lane_id() == 0) out.counts[token] = count, out.backup_row[token] = backup;
}

__global__ void __launch_bounds__(kScanThreads) assign_backup_kernel(sl_call call, sl_hybrid out, int32_t* needed) {
  const int64_t total =
      block_scan(out.backup_row, call.tokens, [](int32_t backup, int64_t before) { return backup ? before : -1; });
  if (threadIdx.x == kScanThreads - 1) *needed = total;
}

// A lane a tile; then the whole warp recomputes the tiles that overflowed.
template <class H>
__global__ void __launch_bounds__(kWarp)
    fill_hybrid_kernel(sl_call call, sl_twell twell, const bf16* x, const bf16* gate, sl_hybrid out, uint8_t* fired) {
  const int64_t token = blockIdx.x;
  const HybridRow row = hybrid_row(call, out, token);
  if (row.length == 0) return;
  auto put = [&](int place, int neuron, bf16 value) {
    if (row.columns) out.columns[row.start + place] = neuron;
    static_cast<bf16*>(out.gate)[row.start + (row.columns ? place : neuron)] = value;
    fired[neuron] = 1;
  };
  const int tiles = ceil_div(call.neurons, SL_TILE), size = H::size(call);
  for (int first = 0, filled = 0; first < tiles; first += kWarp) {
    const int tile = first + lane_id();
    const Slot<bf16>* slots = tile < tiles ? tile_at<bf16>(call, twell, token, tile) : nullptr;
    const int count = slots ? slots->index : 0, place = warp_scan(count, filled);
    const bool overflowed = count >= twell.slots;
    for (int i = 0; !overflowed && i < count; ++i) {
      const Slot<bf16> slot = slots[1 + i];
      put(place + i, tile * SL_TILE + slot.index, slot.value);
    }
    for (uint32_t lanes = __ballot_sync(kAllLanes, overflowed); lanes;) {
      const RowDots<H> dots(x + token * size, size);
      const int begin = (first + pop_lowest(lanes)) * SL_TILE, end = smaller(begin + SL_TILE, call.neurons);
      for (int neuron = begin; neuron < end; ++neuron) {
        const bf16 value = narrow<bf16>(dots(gate + int64_t{neuron} * size));
        if (lane_id() == 0 && is_active(widen(value))) put(neuron, neuron, value);
      }
    }
  }
}

// Calls done(position, a[token] . weight[neuron]) for each active position. Warps of one token (x) take its runs of 32
// places in turn (y), so that a long row does not hold the grid up.
template <class H, class Done>
__device__ __forceinline__ void active_products(const sl_call& call, const sl_hybrid& pattern, const bf16* a,
                                                const bf16* weight, Done done) {
  const int64_t token = blockIdx.x;
  const HybridRow row = hybrid_row(call, pattern, token);
  const int size = H::size(call), start = blockIdx.y * kWarp;
  if (start >= row.length) return;
  const RowDots<H> dots(a + token * size, size);
  for (int first = start; first < row.length; first += gridDim.y * kWarp) {
    const int neuron = neuron_at(pattern, row, first + lane_id());
    float own = 0.0f;
    for (uint32_t lanes = __ballot_sync(kAllLanes, neuron >= 0); lanes;) {
      const int lane = pop_lowest(lanes);
      const float product = dots(weight + int64_t{__shfl_sync(kAllLanes, neuron, lane)} * size);
      if (lane == lane_id()) own = product;
    }
    if (neuron >= 0) done(row.start + first + lane_id(), own);
  }
}

template <class H>
__global__ void __launch_bounds__(kWarp)
    dense_to_hybrid_kernel(sl_call call, sl_hybrid pattern, const bf16* a, const bf16* weight, bf16* values) {
  active_products<H>(call, pattern, a, weight, [&](int64_t at, float product) { values[at] = narrow<bf16>(product); });
}

// A warp a token (x) and segment of the output (y).
template <class H>
__global__ void __launch_bounds__(kWarp)
    hybrid_to_dense_kernel(sl_call call, sl_hybrid pattern, const bf16* values, const bf16* weight, const bf16* values2,
                           const bf16* weight2, bf16* out) {
  const int64_t token = blockIdx.x;
  const HybridRow row = hybrid_row(call, pattern, token);
  RowSum<H, kGatherChunks> sum{static_cast<int>(blockIdx.y) * kGatherColumns, H::size(call)};
  for (int first = 0; first < row.length; first += kWarp) {
    const int place = first + lane_id(), neuron = neuron_at(pattern, row, place);
    const uint32_t lanes = __ballot_sync(kAllLanes, neuron >= 0);
    sum.gather(lanes, neuron >= 0 ? widen(values[row.start + place]) : 0.0f, neuron, weight);
    if (values2) sum.gather(lanes, neuron >= 0 ? widen(values2[row.start + place]) : 0.0f, neuron, weight2);
  }
  sum.write(out + token * sum.size);
}

__global__ void __launch_bounds__(kWarp)
    hybrid_activate_kernel(sl_call call, sl_hybrid pattern, const bf16* up, bf16* h, float* row_l1) {
  const bf16* gate = static_cast<const bf16*>(pattern.gate);
  float l1 = 0.0f;
  each_active(call, pattern, blockIdx.x, [&](int, int64_t at) { l1 += activate_at(at, gate, up, h); });
  l1 = warp_sum(l1);
  if (lane_id() == 0) row_l1[blockIdx.x] = l1;
}

template <class H>
__global__ void __launch_bounds__(kWarp)
    inject_l1_kernel(sl_call call, sl_hybrid pattern, const bf16* grad_y, const bf16* down, const bf16* up,
                     const float* l1_grad, bf16* grad, bf16* grad_up, bf16* h) {
  const bf16* gate = static_cast<const bf16*>(pattern.gate);
  active_products<H>(call, pattern, grad_y, down,
                     [&](int64_t at, float from_y) { inject_l1_at(at, from_y, gate, up, *l1_grad, grad, grad_up, h); });
}

}  // namespace sl
