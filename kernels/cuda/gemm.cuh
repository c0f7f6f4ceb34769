// The main loop of every GEMM for any GPU from Ampere on: a cp.async pipeline feeding mma.sync.
#pragma once

#include "warp.cuh"

namespace sl {

constexpr int kGemmThreads = 256, kStageDepth = 32;

// One operand of a product. Its row i is row list[i] of the matrix, or row i without a list.
struct Operand {
  const bf16* matrix;
  int64_t stride;
  const int32_t* list = nullptr;
};

// What a block reads of one operand in one pipeline step, in 16-byte pieces: kExtent rows that run along the reduction
// dimension or, if kTransposed, one row for each index of the reduction.
template <int kExtent, bool kTransposed>
struct Stage {
  static constexpr int kRows = kTransposed ? kStageDepth : kExtent, kPieces = (kTransposed ? kExtent : kStageDepth) / 8;
  alignas(128) bf16 values[kRows][kPieces][8];

  // Swizzled, so that the 8 rows of one ldmatrix fall in different banks.
  __device__ __forceinline__ bf16* at(int row, int piece) {
    return values[row][piece ^ (kTransposed ? row % 8 : row / 2 % 4)];
  }

  // Four 8 x 8 matrices. Each group of eight lanes passes the corner of one.
  __device__ __forceinline__ void load(uint32_t (&to)[4], int outer, int depth) {
    const int row = lane_id() % 8;
    ldmatrix_x4<kTransposed>(to, kTransposed ? at(depth + row, outer / 8) : at(outer + row, depth / 8));
  }
};

// One thread's part of the copies into the pipeline stages. Anything past `extent` or `depth` becomes zero.
template <int kExtent, bool kTransposed, bool kAligned>
class Fetcher {
 public:
  using Target = Stage<kExtent, kTransposed>;

  __device__ __forceinline__ Fetcher(const Operand& from, int first, int extent, int depth)
      : from_(from), first_(first), extent_(extent), depth_(depth) {
    look_up(kTransposed ? 0 : first);
  }

  __device__ __forceinline__ void fetch(Target& stage, int step) {
    const int piece = threadIdx.x % Target::kPieces, column = (kTransposed ? first_ : step * kStageDepth) + 8 * piece;
    const int left = (kTransposed ? extent_ : depth_) - column;
#pragma unroll
    for (int pass = 0; pass < kPasses; ++pass) {
      const int valid = rows_[pass] < 0 || left < 0 ? 0 : left < 8 ? left : 8;
      const bf16* source = valid ? from_.matrix + rows_[pass] * from_.stride + column : from_.matrix;
      bf16* target = stage.at(own_row(pass), piece);
      if constexpr (kAligned) {
        cp_async(target, source, 2 * valid);
      } else {
#pragma unroll 1
        for (int i = 0; i < 8; ++i) target[i].bits = i < valid ? source[i].bits : 0;
      }
    }
    if constexpr (kTransposed) look_up((step + 1) * kStageDepth);  // a step ahead, so that no copy waits for its row
  }

 private:
  static constexpr int kPasses = Target::kRows * Target::kPieces / kGemmThreads;

  __device__ __forceinline__ static int own_row(int pass) {
    return (pass * kGemmThreads + threadIdx.x) / Target::kPieces;
  }

  __device__ __forceinline__ void look_up(int first_row) {
#pragma unroll
    for (int pass = 0; pass < kPasses; ++pass) {
      const int row = first_row + own_row(pass);
      rows_[pass] = row >= (kTransposed ? depth_ : extent_) ? -1 : from_.list ? from_.list[row] : row;
    }
  }

  Operand from_;
  int first_, extent_, depth_, rows_[kPasses];
};

// A block's kTileRows x kTileColumns of a b^T, in the registers of its eight warps.
template <int kTileRows, int kTileColumns, bool kTransposedA, bool kTransposedB>
class Tile {
 public:
  static constexpr int kRows = kTileRows, kColumns = kTileColumns;
  // A small tile has little to compute in a step, so it needs more of them in flight.
  static constexpr int kStages = kRows * kColumns > 64 * 64 ? 4 : 8;

  struct Storage {
    Stage<kRows, kTransposedA> a[kStages];
    Stage<kColumns, kTransposedB> b[kStages];
  };
  static_assert(sizeof(Storage) <= 99 * 1024, "the most that a block gets on sm_86, sm_89 and sm_120");

  // The whole product has `rows` and `columns`, and this tile starts at `first_row` and `first_column` of it.
  __device__ __forceinline__ Tile(int first_row, int rows, int first_column, int columns)
      : first_row_(first_row), rows_(rows), first_column_(first_column), columns_(columns) {}

  // kAligned says that every row of both operands is 16-byte aligned. Afterwards the storage may be reused.
  template <bool kAligned>
  __device__ __forceinline__ void add(Storage& storage, const Operand& a, const Operand& b, int depth) {
    Fetcher<kRows, kTransposedA, kAligned> from_a(a, first_row_, rows_, depth);
    Fetcher<kColumns, kTransposedB, kAligned> from_b(b, first_column_, columns_, depth);
    const int steps = (depth + kStageDepth - 1) / kStageDepth;
    // Commits a group even past the end, so that the number in flight stays the same.
    auto fetch = [&](int step) {
      if (step < steps) from_a.fetch(storage.a[step % kStages], step), from_b.fetch(storage.b[step % kStages], step);
      cp_async_commit();
    };
    for (int step = 0; step < kStages - 1; ++step) fetch(step);
    for (int step = 0; step < steps; ++step) {
      cp_async_wait<kStages - 2>();
      __syncthreads();  // this stage has arrived for all threads, and none still reads the one fetched next
      fetch(step + kStages - 1);
      multiply(storage.a[step % kStages], storage.b[step % kStages]);
    }
    __syncthreads();
  }

  // Calls visit(row, column, sum, the next column's sum) for this thread's sums, by their place in the tile.
  template <class Visit>
  __device__ __forceinline__ void each_pair(Visit visit) const {
#pragma unroll
    for (int m = 0; m < kWarpRows / 16; ++m) {
#pragma unroll
      for (int n = 0; n < kWarpColumns / 8; ++n) {
        const int row = warp_row() + 16 * m + lane_id() / 4, column = warp_column() + 8 * n + lane_id() % 4 * 2;
        visit(row, column, sums_[m][n][0], sums_[m][n][1]);
        visit(row + 8, column, sums_[m][n][2], sums_[m][n][3]);
      }
    }
  }

 private:
  static constexpr int kWarpsDown = kRows > kColumns ? 4 : 2;
  static constexpr int kWarpRows = kRows / kWarpsDown, kWarpColumns = kColumns * kWarpsDown * kWarp / kGemmThreads;

  __device__ __forceinline__ static int warp_row() { return threadIdx.x / kWarp % kWarpsDown * kWarpRows; }
  __device__ __forceinline__ static int warp_column() { return threadIdx.x / kWarp / kWarpsDown * kWarpColumns; }

  __device__ __forceinline__ void multiply(Stage<kRows, kTransposedA>& from_a, Stage<kColumns, kTransposedB>& from_b) {
    const int inner = lane_id() / 8 % 2 * 8, outer = lane_id() / 16 * 8;
#pragma unroll
    for (int depth = 0; depth < kStageDepth; depth += 16) {
      uint32_t a[kWarpRows / 16][4], b[kWarpColumns / 16][4];
#pragma unroll
      for (int m = 0; m < kWarpRows / 16; ++m) from_a.load(a[m], warp_row() + 16 * m + inner, depth + outer);
#pragma unroll
      for (int n = 0; n < kWarpColumns / 16; ++n) from_b.load(b[n], warp_column() + 16 * n + outer, depth + inner);
#pragma unroll
      for (int m = 0; m < kWarpRows / 16; ++m) {
#pragma unroll
        for (int n = 0; n < kWarpColumns / 8; ++n) {
          mma_m16n8k16(sums_[m][n], a[m], b[n / 2][n % 2 * 2], b[n / 2][n % 2 * 2 + 1]);
        }
      }
    }
  }

  int first_row_, rows_, first_column_, columns_;
  float sums_[kWarpRows / 16][kWarpColumns / 8][4] = {};
};

}  // namespace sl
