// Sums and scans over a warp, and over a block.
#pragma once

#include <ptx.cuh>

#include "formats.h"

namespace sl {

constexpr int kWarp = 32;
constexpr uint32_t kAllLanes = 0xffffffff;

__device__ __forceinline__ int lane_id() { return threadIdx.x % kWarp; }

// Every lane gets a bit-identical result.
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

// The sum of the values of the block's first `threads` threads.
__device__ __forceinline__ int64_t block_sum(int64_t own, unsigned threads = kScanThreads) {
  int64_t* sums = shared_memory<ScanStorage>().sums;
  int64_t sum = 0;
  sums[threadIdx.x] = own;
  __syncthreads();
  for (unsigned thread = 0; thread < threads; ++thread) sum += sums[thread];
  __syncthreads();
  return sum;
}

// One block calls write(i, read(i), the sum of those before it) for each i. Its last thread gets the total.
template <class Read, class Write>
__device__ __forceinline__ int64_t block_scan(int64_t count, Read read, Write write) {
  const int64_t share = ceil_div(count, kScanThreads), first = threadIdx.x * share, end = smaller(first + share, count);
  int64_t own = 0;
  for (int64_t i = first; i < end; ++i) own += read(i);
  int64_t before = block_sum(own, threadIdx.x);
  for (int64_t i = first; i < end; ++i) {
    const int64_t value = read(i);
    write(i, value, before);
    before += value;
  }
  return before;
}

}  // namespace sl
