// Runs a CUDA grid on the host, one block at a time and each of its threads as a coroutine.
#pragma once

#include <stddef.h>
#include <stdint.h>

#include <array>
#include <functional>

namespace emulator {

struct Index {
  unsigned x, y, z;
};

extern Index thread_index, block_index, block_size, grid_size;

void run_grid(Index grid, unsigned threads, size_t shared_bytes, const std::function<void()>& kernel);

// What one launch did. Loads are those of rows, 16 bytes a lane; indices and single values are not counted.
struct Work {
  int64_t loaded_bytes, longest_warp_bytes, tensor_flops;
};

extern Work work;
extern int64_t warp_bytes[32];
// Leaves out the tensor cores' arithmetic, on which no branch that loads depends, so that real sizes can be counted.
extern bool only_counting;

inline void count_load(int bytes) { warp_bytes[thread_index.x / 32] += bytes; }

// Ends the process, as a fault would end a CUDA context.
void require(bool condition, const char* rule);
void require_aligned(const void* pointer, size_t bytes);

char* shared_bytes(size_t needed);
void require_shared(const void* pointer, size_t bytes);

// Waits until `threads` threads have reached barrier `id`.
void barrier(int id, unsigned threads);

// Every warp-wide instruction is this: each lane offers a value, waits for the others, and then sees all 32.
using Offer = std::array<uint64_t, 4>;
enum class Instruction { kShuffle, kShuffleUp, kShuffleXor, kBallot, kLoadMatrix, kMma };
const Offer* meet_warp(Instruction instruction, const Offer& offer);

// A copy spoils its target at once and lands at the last moment that the PTX manual allows.
void start_copy(void* to, const void* from, int valid_bytes);
void commit_copies();
void finish_copies(size_t groups_left);

}  // namespace emulator
