// The scheduler. Blocks, warps and lanes run in a shuffled order, and a warp tends to run as far ahead of the others
// as it can, so that a missing barrier gives wrong results.
#include "grid.h"

#include <ucontext.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <memory>
#include <numeric>
#include <random>
#include <vector>

namespace emulator {

Index thread_index, block_index, block_size, grid_size;
Work work;
int64_t warp_bytes[32];
bool only_counting;

namespace {

constexpr size_t kStackBytes = 256 * 1024;

struct Copy {
  void* to;
  const void* from;
  int valid_bytes;
  size_t group;
};

struct Thread {
  void* registers[5];
  std::unique_ptr<char[]> stack;
  bool done;
  std::deque<Copy> copies;
  size_t committed;
};

struct Warp {
  std::vector<unsigned> ready, waiting;
  Offer offers[2][32];  // two sets: a lane may reach the next instruction while others still read this one's
  int turn;
  Instruction instruction;
};

Thread threads[1024];
Warp warps[32];
std::vector<unsigned> at_barrier[16];
std::unique_ptr<char, decltype(&free)> shared(nullptr, free);
size_t shared_size;
const std::function<void()>* running;
void* scheduler[5];
std::minstd_rand random_order;
std::vector<Work> launches;

// swapcontext makes a system call at every switch, which would take most of the time. These two do not.
[[gnu::noipa]] void jump(void** to) { __builtin_longjmp(to, 1); }
[[gnu::noipa]] void switch_to(void** from, void** to) {
  if (!__builtin_setjmp(from)) jump(to);
}

void pause_thread() { switch_to(threads[thread_index.x].registers, scheduler); }

void thread_main() {
  for (;;) {
    pause_thread();
    (*running)();
    threads[thread_index.x].done = true;
  }
}

[[gnu::noipa]] void create_thread(unsigned id) {
  static ucontext_t context;
  threads[id].stack.reset(new char[kStackBytes]);
  getcontext(&context);
  context.uc_stack = {threads[id].stack.get(), 0, kStackBytes};
  makecontext(&context, thread_main, 0);
  thread_index.x = id;
  if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

void run_block() {
  const unsigned count = block_size.x;
  for (unsigned id = 0; id < count; ++id) {
    threads[id].done = false;
    threads[id].copies.clear();
    threads[id].committed = 0;
    warps[id / 32].ready.push_back(id);
  }
  memset(shared.get(), 0xff, shared_size);  // NaN as a value, and out of range as an index
  for (unsigned live = count, current = random_order() % (count / 32); live;) {
    if (warps[current].ready.empty() || random_order() % 8192 == 0) {
      current = random_order() % (count / 32);
      for (unsigned tried = 1; warps[current].ready.empty(); ++tried) {
        require(tried < count / 32, "deadlock: threads wait at a barrier or a shuffle that others never reach");
        current = (current + 1) % (count / 32);
      }
    }
    std::vector<unsigned>& ready = warps[current].ready;
    std::swap(ready[random_order() % ready.size()], ready.back());
    const unsigned id = thread_index.x = ready.back();
    ready.pop_back();
    switch_to(scheduler, threads[id].registers);
    live -= threads[id].done;
  }
  for (int64_t& bytes : warp_bytes) {
    work.loaded_bytes += bytes;
    work.longest_warp_bytes = std::max(work.longest_warp_bytes, bytes);
    bytes = 0;
  }
}

}  // namespace

void run_grid(Index grid, unsigned count, size_t shared_bytes, const std::function<void()>& kernel) {
  require(count % 32 == 0, "a block must be whole warps");
  grid_size = grid, block_size = {count, 1, 1}, running = &kernel, shared_size = shared_bytes;
  void* memory = nullptr;  // of the exact size, for ASan
  require(posix_memalign(&memory, 128, shared_bytes) == 0, "out of memory");
  shared.reset(static_cast<char*>(memory));
  for (unsigned id = 0; id < count; ++id) {
    if (!threads[id].stack) create_thread(id);
  }
  std::vector<unsigned> order(size_t{grid.x} * grid.y * grid.z);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), random_order);
  work = {};
  for (unsigned block : order) {
    block_index = {block % grid.x, block / grid.x % grid.y, block / grid.x / grid.y};
    run_block();
  }
  if (only_counting) launches.push_back(work);
}

extern "C" void emulator_count(bool on) { only_counting = on; }

// Hands over the launches that were counted since the last call.
extern "C" int emulator_take_counts(Work* to, int room) {
  const int count = std::min<size_t>(launches.size(), room);
  std::copy_n(launches.begin(), count, to);
  launches.clear();
  return count;
}

void require(bool condition, const char* rule) {
  if (condition) return;
  fprintf(stderr, "emulated CUDA, block (%u, %u, %u), thread %u: %s\n", block_index.x, block_index.y, block_index.z,
          thread_index.x, rule);
  abort();
}

void require_aligned(const void* pointer, size_t bytes) {
  require(reinterpret_cast<uintptr_t>(pointer) % bytes == 0, "misaligned address");
}

char* shared_bytes(size_t needed) {
  require(needed <= shared_size, "the launch asked for too little shared memory");
  return shared.get();
}

void require_shared(const void* pointer, size_t bytes) {
  const char* address = static_cast<const char*>(pointer);
  require(address >= shared.get() && address + bytes <= shared.get() + shared_size, "address outside shared memory");
  require_aligned(pointer, bytes);
}

void barrier(int id, unsigned count) {
  at_barrier[id].push_back(thread_index.x);
  if (at_barrier[id].size() == count) {
    for (unsigned thread : at_barrier[id]) warps[thread / 32].ready.push_back(thread);
    at_barrier[id].clear();
  }
  pause_thread();
}

const Offer* meet_warp(Instruction instruction, const Offer& offer) {
  Warp& warp = warps[thread_index.x / 32];
  if (warp.waiting.empty()) warp.instruction = instruction;
  require(warp.instruction == instruction, "the lanes of a warp are at different instructions");
  Offer* offers = warp.offers[warp.turn];
  offers[thread_index.x % 32] = offer;
  warp.waiting.push_back(thread_index.x);
  if (warp.waiting.size() == 32) {
    warp.ready.swap(warp.waiting);
    warp.turn ^= 1;
  }
  pause_thread();
  return offers;
}

void start_copy(void* to, const void* from, int valid_bytes) {
  Thread& thread = threads[thread_index.x];
  memset(to, 0xff, 16);
  thread.copies.push_back({to, from, valid_bytes, thread.committed});
}

void commit_copies() { ++threads[thread_index.x].committed; }

void finish_copies(size_t groups_left) {
  Thread& thread = threads[thread_index.x];
  for (; !thread.copies.empty() && thread.copies[0].group + groups_left < thread.committed; thread.copies.pop_front()) {
    const Copy& copy = thread.copies[0];
    memset(copy.to, 0, 16);
    memcpy(copy.to, copy.from, copy.valid_bytes);
  }
}

}  // namespace emulator
