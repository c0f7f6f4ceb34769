// Sums and scans over a warp, and over a block.
#pragma once

#include <ptx.cuh>

#include "formats.h"

namespace sl {

constexpr int kWarp = 32;
constexpr uint32_t kAllLanes = 0xffffffff;

__device__ __forceinline__ int lane_id() { return threadIdx.x % kWarp; }

// Every lane gets the same bits.
template <class Value>
__device__ __forceinline__ Value warp_sum(Value value) {
#pragma unroll
  for (int distance = kWarp / 2; distance; distance /= 2) value += __shfl_xor_sync(kAllLanes, value, distance);
  return value;
}

// The sum over the lanes below this one. `total` grows by the sum over all.
template <class Value>
__device__ __forceinline__ Value warp_scan(Value value, Value& total) {
  Value through = value;
#pragma unroll
  for (int distance = 1; distance < kWarp; distance *= 2) {
    const Value below = __shfl_up_sync(kAllLanes, through, distance);
    if (lane_id() >= distance) through += below;
  }
  const Value before = total + through - value;
  total += __shfl_sync(kAllLanes, through, kWarp - 1);
  return before;
}

// Removes the lowest set bit and returns its position.
__device__ __forceinline__ int pop_lowest(uint32_t& bits) {
  const int position = __ffs(bits) - 1;
  bits &= bits - 1;
  return position;
}

constexpr int kScanThreads = 256;

struct ScanStorage {
  int64_t sums[kScanThreads];
};

// One block replaces each values[i] by result(values[i], the sum of those before it). Its last thread gets the total.
template <class Value, class Result>
__device__ __forceinline__ int64_t block_scan(Value* values, int64_t count, Result result) {
  int64_t* sums = shared_memory<ScanStorage>().sums;
  const int64_t share = ceil_div(count, kScanThreads), first = threadIdx.x * share, end = smaller(first + share, count);
  int64_t own = 0, before = 0;
  for (int64_t i = first; i < end; ++i) own += values[i];
  sums[threadIdx.x] = own;
  __syncthreads();
  for (unsigned thread = 0; thread < threadIdx.x; ++thread) before += sums[thread];
  for (int64_t i = first; i < end; ++i) {
    const Value value = values[i];
    values[i] = result(value, before);
    before += value;
  }
  return before;
}

}  // namespace sl
