// A warp's view of a row of `hidden` values: each lane holds 8 consecutive values, 128 bits, of every chunk of 256.
#pragma once

#include "warp.cuh"

namespace sl {

constexpr int kLaneValues = 8, kChunk = kWarp * kLaneValues;

// The hidden size as known at compile time: exactly, or with kSize 0 only whether rows are 16-byte aligned.
template <int kSize, bool kAlignedRows = true>
struct Hidden {
  static_assert(kSize % 1024 == 0, "a specialised size must be whole segments, since its loads are not guarded");
  static constexpr bool kAligned = kAlignedRows, kExact = kSize > 0;
  // Chunks that a warp keeps in registers.
  static constexpr int kChunks = kExact && kSize % 2048 == 0 ? 8 : kAligned ? 4 : 1;
  __device__ __forceinline__ static int size(const sl_call& call) { return kExact ? kSize : call.hidden; }
};

// Calls run(Hidden<...>{}) with the most specialised type that fits.
template <class Run>
void with_hidden(const sl_call& call, Run run) {
  if (call.hidden == 1024) return run(Hidden<1024>{});
  if (call.hidden == 2048) return run(Hidden<2048>{});
  if (call.hidden == 4096) return run(Hidden<4096>{});
  if (call.hidden % kLaneValues == 0) return run(Hidden<0>{});
  run(Hidden<0, false>{});
}

// kChunks chunks of a row from column `first` on, with zeros past its end.
template <class H, int kChunks = H::kChunks>
struct Segment {
  uint32_t pairs[kChunks][kLaneValues / 2];

  template <bool kWritten = false>
  __device__ __forceinline__ void load(const bf16* row, int first, int size) {
#pragma unroll
    for (int c = 0; c < kChunks; ++c) {
      const int k = first + c * kChunk + lane_id() * kLaneValues;
      if (H::kAligned && (H::kExact || k < size)) {
        load_128<kWritten>(pairs[c], row + k);
      } else {
#pragma unroll
        for (int i = 0; i < kLaneValues; ++i) {
          const uint32_t bits = !H::kAligned && k + i < size ? row[k + i].bits : 0;
          pairs[c][i / 2] = i % 2 ? pairs[c][i / 2] | bits << 16 : bits;
        }
      }
    }
  }

  __device__ __forceinline__ float at(int c, int i) const {
    return bit_cast<float>(i % 2 ? pairs[c][i / 2] & 0xffff0000 : pairs[c][i / 2] << 16);
  }

  // This lane's part of the dot product.
  __device__ __forceinline__ float dot(const Segment& other) const {
    float sums[2] = {};
#pragma unroll
    for (int c = 0; c < kChunks; ++c) {
#pragma unroll
      for (int i = 0; i < kLaneValues; ++i) sums[i % 2] += at(c, i) * other.at(c, i);
    }
    return sums[0] + sums[1];
  }
};

// Dot products with one row, whose first segment stays in registers.
template <class H>
class RowDots {
 public:
  __device__ __forceinline__ RowDots(const bf16* x, int size) : x_(x), size_(size) { head_.load(x, 0, size); }

  __device__ __forceinline__ float operator()(const bf16* row) const {
    Segment<H> weights;
    weights.load(row, 0, size_);
    float sum = head_.dot(weights);
#pragma unroll 1  // unrolled, it spills
    for (int first = H::kChunks * kChunk; first < size_; first += kChunk) {
      Segment<H, 1> a, b;
      a.load(x_, first, size_);
      b.load(row, first, size_);
      sum += a.dot(b);
    }
    return warp_sum(sum);
  }

 private:
  const bf16* x_;
  int size_;
  Segment<H> head_;
};

// A weighted sum of one segment of many rows, in fp32 registers.
template <class H, int kChunks = H::kChunks>
struct RowSum {
  int first, size;
  float sums[kChunks][kLaneValues] = {};

  __device__ __forceinline__ void add(float factor, const Segment<H, kChunks>& segment) {
#pragma unroll
    for (int c = 0; c < kChunks; ++c) {
#pragma unroll
      for (int i = 0; i < kLaneValues; ++i) sums[c][i] += factor * segment.at(c, i);
    }
  }

  // Initialises the sum from the partial result that a GEMM wrote to the row.
  __device__ __forceinline__ void start_from(const bf16* row) {
    Segment<H, kChunks> segment;
    segment.template load<true>(row, first, size);
    add(1.0f, segment);
  }

  template <class T>
  __device__ __forceinline__ void write(T* row) const {
#pragma unroll
    for (int c = 0; c < kChunks; ++c) {
      const int k = first + c * kChunk + lane_id() * kLaneValues;
      if constexpr (H::kAligned && sizeof(T) == 2) {
        uint32_t pairs[kLaneValues / 2];
#pragma unroll
        for (int i = 0; i < kLaneValues; i += 2) {
          pairs[i / 2] = narrow<T>(sums[c][i]).bits | uint32_t{narrow<T>(sums[c][i + 1]).bits} << 16;
        }
        if (k < size) store_128(row + k, pairs);
      } else {
#pragma unroll
        for (int i = 0; i < kLaneValues; ++i) {
          if (k + i < size) row[k + i] = narrow<T>(sums[c][i]);
        }
      }
    }
  }
};

// The gathering kernels need no whole row, and short segments spread a long token or a hot neuron over more warps.
constexpr int kGatherChunks = 2, kGatherColumns = kGatherChunks * kChunk;

// Each lane in `lanes` names a row of `matrix`, and the warp calls add(lane, that row's segment) for each in turn.
// Several rows are in flight, to hide their latency.
template <class H, class Add>
__device__ __forceinline__ void gather(uint32_t lanes, int row, const bf16* matrix, int first, int size, Add add) {
  constexpr int kInFlight = 4;
  while (lanes) {
    Segment<H, kGatherChunks> segments[kInFlight] = {};
    uint32_t loaded = lanes;
#pragma unroll
    for (int i = 0; i < kInFlight; ++i) {
      if (lanes) segments[i].load(matrix + int64_t{__shfl_sync(kAllLanes, row, pop_lowest(lanes))} * size, first, size);
    }
#pragma unroll
    for (int i = 0; i < kInFlight; ++i) {
      if (loaded) add(pop_lowest(loaded), segments[i]);
    }
  }
}

}  // namespace sl
