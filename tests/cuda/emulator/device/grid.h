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
