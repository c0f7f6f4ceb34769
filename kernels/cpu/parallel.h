// Threads and their scratch memory. One thread computes each output in a fixed order, so no result depends on
// the thread count or the schedule.
#pragma once

#include <sys/mman.h>

#include <atomic>
#include <new>
#include <vector>

#include "formats.h"

namespace sl {

// Runs task(i) for each i below count. Every thread works on its own copy of `task`.
template <class Task>
void parallel_for(const sl_call& call, int64_t count, Task task) {
  std::atomic<bool> out_of_memory{false};
#pragma omp parallel num_threads(call.threads) if (count > 1)
  {
    Task own = task;
#pragma omp for schedule(guided) nowait
    for (int64_t i = 0; i < count; ++i) {
      // An exception that left the parallel region would end the process.
      try {
        own(i);
      } catch (const std::bad_alloc&) {
        out_of_memory = true;
      }
    }
  }
  if (out_of_memory) throw std::bad_alloc();
}

enum class Use { kInput, kSums, kTerms, kPanels, kWeights, kRoundedInput, kCandidates, kSpilled, kActive };

// Memory that the calling thread keeps between calls, so that a step allocates nothing.
template <Use use, class T = float>
T* scratch(int64_t count) {
  struct alignas(64) Line {
    float values[16];
  };
  thread_local std::vector<Line> lines;
  const size_t needed = ceil_div(count * sizeof(T), sizeof(Line));
  if (lines.size() < needed) lines = std::vector<Line>(needed);
  return reinterpret_cast<T*>(lines.data());
}

// Asks for huge pages for an output that is about to be written whole. On fresh memory, faulting in small pages takes
// longer than computing the output. This is only a hint, so failure is ignored.
template <class T>
void ask_for_huge_pages(T* out, int64_t count) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kPage = 2 << 20;
  const uintptr_t begin = ceil_div(reinterpret_cast<uintptr_t>(out), kPage) * kPage;
  const uintptr_t end = reinterpret_cast<uintptr_t>(out + count) / kPage * kPage;
  if (begin + 2 * kPage < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// Many threads may mark one neuron. Reading before writing keeps its cache line shared.
inline void mark(uint8_t* flag) {
  if (!__atomic_load_n(flag, __ATOMIC_RELAXED)) __atomic_store_n(flag, uint8_t{1}, __ATOMIC_RELAXED);
}

}  // namespace sl
