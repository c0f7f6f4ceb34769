// The kernels that go token by token over the hybrid format. A warp walks an ELL row, and gathers the rows of the
// neurons that are not hot. The rest is in dense_parts.cuh.
#pragma once

#include "dense_parts.cuh"
#include "rows.cuh"

namespace sl {

// Empty for a token in the backup.
__device__ __forceinline__ HybridRow ell_row(const sl_hybrid& pattern, int64_t token) {
  const int64_t start = token * pattern.width;
  return {start, pattern.backup_row[token] < 0 ? pattern.counts[token] : 0, pattern.columns + start};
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
  const bool backup = __ballot_sync(kAllLanes, overflowed) || count > out.width;
  if (lane_id() == 0) out.counts[token] = count, out.backup_row[token] = backup;
}

__global__ void __launch_bounds__(kScanThreads) assign_backup_kernel(sl_call call, sl_hybrid out, int32_t* needed) {
  const Lists lists(call, out);
  const int total = block_scan(
      call.tokens, [&](int token) { return out.backup_row[token]; },
      [&](int token, int is_backup, int before) {
        out.backup_row[token] = is_backup ? before : -1;
        if (is_backup) lists.backup_tokens[before] = token;
      });
  if (threadIdx.x == kScanThreads - 1) *needed = *lists.backup_count = total;
}

// Inference flags the neurons that fired, and training counts their tokens.
__device__ __forceinline__ void note_firing(uint8_t* flag) { *flag = 1; }
__device__ __forceinline__ void note_firing(int32_t* count) { atomicAdd(count, 1); }

// One lane per tile.
template <class Fired>
__global__ void __launch_bounds__(kWarp) fill_ell_kernel(sl_call call, sl_twell twell, sl_hybrid out, Fired* fired) {
  const int64_t token = blockIdx.x;
  const HybridRow row = ell_row(out, token);
  const int tiles = row.length ? ceil_div(call.neurons, SL_TILE) : 0;
  for (int first = 0, filled = 0; first < tiles; first += kWarp) {
    const int tile = first + lane_id();
    const Slot<bf16>* slots = tile < tiles ? tile_at<bf16>(call, twell, token, tile) : nullptr;
    const int count = slots ? slots->index : 0, place = warp_scan(count, filled);
    for (int i = 0; i < count; ++i) {
      const Slot<bf16> slot = slots[1 + i];
      const int neuron = tile * SL_TILE + slot.index;
      out.columns[row.start + place + i] = neuron;
      static_cast<bf16*>(out.gate)[row.start + place + i] = slot.value;
      note_firing(fired + neuron);
      atomicAdd(Lists(call, out).hot_place + neuron, 1);
    }
  }
}

// A backup row's gate is recomputed in full, since its tiles may have overflowed.
template <class Fired>
struct FillGate {
  bf16* gate;
  const bf16* bias;
  Fired* fired;

  __device__ __forceinline__ void operator()(int, int64_t at, int neuron, float score) const {
    if (bias) score += widen(bias[neuron]);
    const bool active = is_active(widen(narrow<bf16>(score)));
    gate[at] = narrow<bf16>(active ? score : 0.0f);
    if (active) note_firing(fired + neuron);
  }
};

// Epilogues for the product at an active position. `clear` is for the backup's other positions, which GEMMs read.
struct Keep {
  bf16* values;

  __device__ __forceinline__ void operator()(int, int64_t at, float product) const {
    values[at] = narrow<bf16>(product);
  }
  __device__ __forceinline__ void clear(int64_t at) const { values[at] = {}; }
};

struct Scale {
  bool squared;
  bf16* gate;

  __device__ __forceinline__ void operator()(int, int64_t at, float product) const {
    gate[at] = narrow<bf16>(activation(widen(gate[at]), squared) * product);
  }
  __device__ __forceinline__ void clear(int64_t) const {}
};

struct InjectL1 {
  bool squared;
  const bf16 *gate, *up;
  const float* l1_grad;
  bf16 *grad, *grad_up, *h;

  __device__ __forceinline__ void operator()(int token, int64_t at, float from_y) const {
    inject_l1_at(at, from_y, squared, gate, up, l1_grad[token], grad, grad_up, h);
  }
  __device__ __forceinline__ void clear(int64_t at) const {
    grad[at] = {};
    if (up) grad_up[at] = {};
    if (up || squared) h[at] = {};
  }
};

// Applies one of the three epilogues above to the backup, which begins at `start`.
template <class Done>
struct InBackup {
  const bf16* gate;
  int64_t start;
  Done done;

  __device__ __forceinline__ void operator()(int token, int64_t at, int, float product) const {
    is_active(widen(gate[start + at])) ? done(token, start + at, product) : done.clear(start + at);
  }
};

// Calls done(token, position, a[token] . weight[neuron]) for each position of an ELL row. Grid x is the token. Its
// warps (grid y) take chunks of 32 positions in turn, so that a long row does not hold the grid up.
template <class H, class Done>
__global__ void __launch_bounds__(kWarp) ell_products_kernel(sl_call call, sl_hybrid pattern, const bf16* a,
                                                             const bf16* weight, const float* hot_products, Done done) {
  const int64_t token = blockIdx.x;
  const HybridRow row = ell_row(pattern, token);
  const int size = H::size(call), start = blockIdx.y * kWarp;
  if (start >= row.length) return;
  const RowDots<H> dots(a + token * size, size);
  for (int first = start; first < row.length; first += gridDim.y * kWarp) {
    const int place = first + lane_id(), neuron = place < row.length ? row.columns[place] : -1;
    const int hot = neuron >= 0 ? Lists(call, pattern).hot_place[neuron] : -1;
    float own = hot >= 0 ? hot_products[token * most_hot(call) + hot] : 0.0f;
    for (uint32_t lanes = __ballot_sync(kAllLanes, neuron >= 0 && hot < 0); lanes;) {
      const int lane = pop_lowest(lanes);
      const float product = dots(weight + int64_t{__shfl_sync(kAllLanes, neuron, lane)} * size);
      if (lane == lane_id()) own = product;
    }
    if (neuron >= 0) done(token, row.start + place, own);
  }
}

// Writes a token's values of the hot neurons as a dense row, zeros included. Grid x: token; y: values or values2.
__global__ void __launch_bounds__(kWarp)
    spread_hot_kernel(sl_call call, sl_hybrid pattern, const bf16* values, const bf16* values2, bf16* spread) {
  const Lists lists(call, pattern);
  const HybridRow row = ell_row(pattern, blockIdx.x);
  bf16* to = spread + (blockIdx.y * call.tokens + blockIdx.x) * most_hot(call);
  for (int i = lane_id() * kLaneValues; i < *lists.hot_count; i += kChunk) store_128(to + i, {0, 0, 0, 0});
  __syncthreads();  // the zeros come first
  for (int place = lane_id(); place < row.length; place += kWarp) {
    const int hot = lists.hot_place[row.columns[place]];
    if (hot >= 0) to[hot] = (blockIdx.y ? values2 : values)[row.start + place];
  }
}

// One warp per token (grid x) and output segment (grid y). The output already holds the hot neurons' part, if any.
template <class H>
__global__ void __launch_bounds__(kWarp)
    ell_sums_kernel(sl_call call, sl_hybrid pattern, const bf16* values, const bf16* weight, const bf16* values2,
                    const bf16* weight2, bf16* out) {
  const int64_t token = blockIdx.x;
  const Lists lists(call, pattern);
  const HybridRow row = ell_row(pattern, token);
  RowSum<H, kGatherChunks> sum{static_cast<int>(blockIdx.y) * kGatherColumns, H::size(call)};
  if (*lists.hot_count) sum.start_from(out + token * sum.size);
  for (int first = 0; first < row.length; first += kWarp) {
    const int place = first + lane_id(), neuron = place < row.length ? row.columns[place] : -1;
    const uint32_t lanes = __ballot_sync(kAllLanes, neuron >= 0 && lists.hot_place[neuron] < 0);
    auto add = [&](const bf16* factors, const bf16* matrix) {
      const float factor = neuron >= 0 ? widen(factors[row.start + place]) : 0.0f;
      gather<H>(lanes, neuron, matrix, sum.first, sum.size,
                [&](int lane, const auto& segment) { sum.add(__shfl_sync(kAllLanes, factor, lane), segment); });
    };
    add(values, weight);
    if (values2) add(values2, weight2);
  }
  sum.write(out + token * sum.size);
}

__global__ void __launch_bounds__(kWarp)
    ell_activate_kernel(sl_call call, sl_hybrid pattern, const bf16* up, bf16* h, float* row_l1) {
  const HybridRow row = ell_row(pattern, blockIdx.x);
  float l1 = 0.0f;
  for (int place = lane_id(); place < row.length; place += kWarp) {
    l1 += activate_at(row.start + place, call.squared, static_cast<const bf16*>(pattern.gate), up, h);
  }
  l1 = warp_sum(l1);
  if (lane_id() == 0) row_l1[blockIdx.x] = l1;
}

constexpr int kRowWarps = 16;

struct RowStorage {
  float sums[kRowWarps];
};

// One block per row of the backup, which begins at `start`.
__global__ void __launch_bounds__(kRowWarps* kWarp)
    backup_activate_kernel(sl_call call, Backup backup, int64_t start, const bf16* gate, const bf16* up, bf16* h,
                           float* row_l1) {
  if (static_cast<int>(blockIdx.x) >= backup.rows.get()) return;
  float* sums = shared_memory<RowStorage>().sums;
  float l1 = 0.0f;
  for (int neuron = threadIdx.x; neuron < call.neurons; neuron += kRowWarps * kWarp) {
    l1 += activate_at(start + blockIdx.x * call.neurons + neuron, call.squared, gate, up, h);
  }
  l1 = warp_sum(l1);
  if (lane_id() == 0) sums[threadIdx.x / kWarp] = l1;
  __syncthreads();
  if (threadIdx.x) return;
  for (int warp = 1; warp < kRowWarps; ++warp) l1 += sums[warp];
  row_l1[backup.tokens[blockIdx.x]] = l1;
}

}  // namespace sl
