// The transpose of the ELL part, and the weight gradients.
//
// The transpose is a counting sort through a bitmap [neurons, tokens]. Setting bits commutes, so unlike slots
// reserved with an atomic counter, the order of each neuron's tokens, and with it every sum, is the same each time.
#pragma once

#include "hybrid.cuh"

namespace sl {

SL_INLINE int64_t bitmap_words(const sl_call& call) { return ceil_div(call.tokens, 32); }

// One warp per token.
__global__ void __launch_bounds__(kWarp) mark_tokens_kernel(sl_call call, sl_hybrid pattern, uint32_t* bitmap) {
  const HybridRow row = ell_row(pattern, blockIdx.x);
  for (int place = lane_id(); place < row.length; place += kWarp) {
    atomicOr(bitmap + row.columns[place] * bitmap_words(call) + blockIdx.x / 32, 1u << blockIdx.x % 32);
  }
}

// One warp per neuron.
__global__ void __launch_bounds__(kWarp) count_tokens_kernel(sl_call call, const uint32_t* bitmap, int64_t* counts) {
  const int64_t words = bitmap_words(call);
  int count = 0;
  for (int64_t word = lane_id(); word < words; word += kWarp) count += __popc(bitmap[blockIdx.x * words + word]);
  count = warp_sum(count);
  if (lane_id() == 0) counts[blockIdx.x] = count;
}

__global__ void __launch_bounds__(kScanThreads) offsets_kernel(sl_call call, int64_t* offsets) {
  const int64_t total = block_scan(
      call.neurons, [&](int neuron) { return offsets[neuron]; },
      [&](int neuron, int64_t, int64_t before) { offsets[neuron] = before; });
  if (threadIdx.x == kScanThreads - 1) offsets[call.neurons] = total;
}

__device__ __forceinline__ int place_of(const HybridRow& row, int neuron) {
  int low = 0;
  for (int high = row.length - 1; low < high;) {
    const int middle = (low + high) / 2;
    if (row.columns[middle] < neuron) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  return low;
}

// One warp per neuron lists its tokens. A separate kernel looks up their positions, with more warps for a hot neuron.
__global__ void __launch_bounds__(kWarp) list_tokens_kernel(sl_call call, const uint32_t* bitmap, sl_transposed out) {
  const int64_t words = bitmap_words(call);
  int32_t* entries = out.entries + 2 * out.offsets[blockIdx.x];
  for (int first = 0, listed = 0; first < words; first += kWarp) {
    const int word = first + lane_id();
    uint32_t bits = word < words ? bitmap[blockIdx.x * words + word] : 0;
    for (int64_t next = warp_scan(__popc(bits), listed); bits; ++next) entries[2 * next] = 32 * word + pop_lowest(bits);
  }
}

constexpr int kNeuronWarps = 8;

// One block per neuron.
__global__ void __launch_bounds__(kNeuronWarps* kWarp)
    find_places_kernel(sl_call, sl_hybrid pattern, sl_transposed out) {
  for (int64_t i = out.offsets[blockIdx.x] + threadIdx.x; i < out.offsets[blockIdx.x + 1]; i += blockDim.x) {
    out.entries[2 * i + 1] = place_of(ell_row(pattern, out.entries[2 * i]), blockIdx.x);
  }
}

struct NeuronStorage {
  float sums[kNeuronWarps][kGatherChunks * kLaneValues][kWarp];
};

// Adds the busy warps' sums to the first warp's, in a fixed order.
template <class H>
__device__ __forceinline__ void join_warps(RowSum<H, kGatherChunks>& sum, int busy) {
  constexpr int kSums = kGatherChunks * kLaneValues;
  const int warp = threadIdx.x / kWarp;
  auto& shared = shared_memory<NeuronStorage>().sums;
#pragma unroll
  for (int i = 0; i < kSums; ++i) shared[warp][i][lane_id()] = sum.sums[i / kLaneValues][i % kLaneValues];
  __syncthreads();  // all have written
  for (int other = 1; warp == 0 && other < busy; ++other) {
#pragma unroll
    for (int i = 0; i < kSums; ++i) sum.sums[i / kLaneValues][i % kLaneValues] += shared[other][i][lane_id()];
  }
  __syncthreads();
}

// One block per neuron (grid x) and output segment (grid y). The output already holds the backup's part, if any. The
// warps take chunks of 32 tokens in turn. Segments vary slowest, so the part of `a` being gathered stays in L2.
template <class H>
__global__ void __launch_bounds__(kNeuronWarps* kWarp, 2)
    neuron_sums_kernel(sl_call call, sl_hybrid pattern, sl_transposed transposed, const bf16* values,
                       const bf16* values2, const bf16* a, bf16* out, bf16* out2) {
  const int64_t neuron = blockIdx.x, begin = transposed.offsets[neuron], end = transposed.offsets[neuron + 1];
  const int warp = threadIdx.x / kWarp, busy = smaller(kNeuronWarps, ceil_div(end - begin, kWarp));
  if (busy <= 1 && warp > 0) return;  // most neurons are rare, and need neither more warps nor the barrier
  RowSum<H, kGatherChunks> sum{static_cast<int>(blockIdx.y) * kGatherColumns, H::size(call)}, sum2 = sum;
  if (warp == 0 && pattern.backup_rows && *Lists(call, pattern).backup_count) {
    sum.start_from(out + neuron * sum.size);
    if (values2) sum2.start_from(out2 + neuron * sum.size);
  }
  for (int64_t first = begin + warp * kWarp; first < end; first += kNeuronWarps * kWarp) {
    const int64_t i = first + lane_id();
    const int token = i < end ? transposed.entries[2 * i] : 0;
    const int64_t at = i < end ? token * pattern.width + transposed.entries[2 * i + 1] : 0;
    const float factor = i < end ? widen(values[at]) : 0.0f, factor2 = i < end && values2 ? widen(values2[at]) : 0.0f;
    gather<H>(__ballot_sync(kAllLanes, i < end), token, a, sum.first, sum.size, [&](int lane, const auto& segment) {
      sum.add(__shfl_sync(kAllLanes, factor, lane), segment);
      if (values2) sum2.add(__shfl_sync(kAllLanes, factor2, lane), segment);
    });
  }
  if (busy > 1) join_warps(sum, busy);
  if (busy > 1 && values2) join_warps(sum2, busy);
  if (warp == 0) sum.write(out + neuron * sum.size);
  if (warp == 0 && values2) sum2.write(out2 + neuron * sum.size);
}

}  // namespace sl
