// Takes the place of kernels/cuda/ptx.cuh on the host, and adds what nvcc has built in.
#pragma once

#include <math.h>

#include "formats.h"
#include "fragments.h"
#include "grid.h"

#ifndef __global__  // CUDA's own headers define these when CuTe is included
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#endif
#define threadIdx emulator::thread_index
#define blockIdx emulator::block_index
#define blockDim emulator::block_size
#define gridDim emulator::grid_size

namespace emulator {

inline int lane() { return thread_index.x % 32; }

template <class Value>
const Offer* offer(Instruction instruction, uint32_t mask, const Value& value) {
  static_assert(sizeof(Value) <= sizeof(Offer));
  require(mask == 0xffffffff, "only whole-warp masks are emulated");
  Offer own = {};
  memcpy(&own, &value, sizeof(value));
  return meet_warp(instruction, own);
}

template <class Value>
Value shuffle(Instruction instruction, uint32_t mask, Value value, int from) {
  memcpy(&value, &offer(instruction, mask, value)[from & 31], sizeof(value));
  return value;
}

}  // namespace emulator

namespace sl {

template <class Value>
Value __shfl_sync(uint32_t mask, Value value, int lane) {
  return emulator::shuffle(emulator::Instruction::kShuffle, mask, value, lane);
}

template <class Value>
Value __shfl_xor_sync(uint32_t mask, Value value, int bits) {
  return emulator::shuffle(emulator::Instruction::kShuffleXor, mask, value, emulator::lane() ^ bits);
}

template <class Value>
Value __shfl_up_sync(uint32_t mask, Value value, int distance) {
  const int lane = emulator::lane();
  return emulator::shuffle(emulator::Instruction::kShuffleUp, mask, value, lane >= distance ? lane - distance : lane);
}

inline uint32_t __ballot_sync(uint32_t mask, bool vote) {
  const emulator::Offer* votes = emulator::offer(emulator::Instruction::kBallot, mask, vote);
  uint32_t bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= uint32_t{votes[lane][0] != 0} << lane;
  return bits;
}

inline void __syncthreads() { emulator::barrier(0, blockDim.x); }
inline int __popc(uint32_t bits) { return __builtin_popcount(bits); }
inline int __ffs(uint32_t bits) { return __builtin_ffs(bits); }

// Threads switch only at barriers and warp instructions, so this is atomic.
inline uint32_t atomicOr(uint32_t* word, uint32_t bits) {
  emulator::require_aligned(word, sizeof(*word));
  const uint32_t old = *word;
  *word = old | bits;
  return old;
}

inline int32_t atomicAdd(int32_t* word, int32_t value) {
  emulator::require_aligned(word, sizeof(*word));
  return (*word += value) - value;
}

template <class Storage>
Storage& shared_memory() {
  return *reinterpret_cast<Storage*>(emulator::shared_bytes(sizeof(Storage)));
}

template <bool kWritten>
void load_128(uint32_t (&to)[4], const void* from) {
  emulator::count_load(16);
  emulator::require_aligned(from, 16);
  memcpy(to, from, 16);
}

inline void store_128(void* to, const uint32_t (&from)[4]) {
  emulator::require_aligned(to, 16);
  memcpy(to, from, 16);
}

inline void cp_async(void* to, const void* from, int valid_bytes) {
  emulator::require_shared(to, 16);
  emulator::require_aligned(from, 16);
  emulator::count_load(valid_bytes);
  if (!emulator::only_counting) emulator::start_copy(to, from, valid_bytes);
}

inline void cp_async_commit() { emulator::commit_copies(); }

template <int kPending>
void cp_async_wait() {
  emulator::finish_copies(kPending);
}

template <bool kTransposed>
void ldmatrix_x4(uint32_t (&to)[4], const void* row) {
  if (emulator::only_counting) return;
  emulator::require_shared(row, 16);
  std::array<uint32_t, 4> own;
  memcpy(&own, row, 16);
  const emulator::Offer* rows = emulator::offer(emulator::Instruction::kLoadMatrix, 0xffffffff, own);
  for (int i = 0; i < 8; ++i) {
    const auto place = (kTransposed ? emulator::ldmatrix_trans_source : emulator::ldmatrix_source)(emulator::lane(), i);
    memcpy(reinterpret_cast<bf16*>(to) + i, reinterpret_cast<const bf16*>(&rows[place.row]) + place.column, 2);
  }
}

inline void mma_m16n8k16(float (&sums)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
  emulator::work.tensor_flops += 2 * 16 * 8 * 16 / 32;
  if (emulator::only_counting) return;
  const std::array<uint32_t, 6> own = {a[0], a[1], a[2], a[3], b0, b1};
  emulator::multiply_fragments(emulator::offer(emulator::Instruction::kMma, 0xffffffff, own), emulator::lane(), sums);
}

template <int kId, int kThreads>
void named_barrier() {
  emulator::barrier(kId, kThreads);
}

}  // namespace sl
