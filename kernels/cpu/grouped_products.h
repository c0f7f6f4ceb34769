// The three kinds of product in a grouped MLP, each a small dense GEMM for every group.
//
// They go through K in chunks. A block's tokens then fit in L2 and a group's weights in L1, both copied to compact
// fp32 buffers. Every sum is continued in one fixed order, so it does not depend on how the work is split.
#pragma once

#include "gemm.h"
#include "grouped_api.h"

namespace sl {

constexpr int kBlock = SL_PAIR_BLOCK, kChunk = 96;
constexpr int kRegisterSums = kStripNeurons * kPanelVecs;
constexpr int kRowVecs = 3, kTileWidth = kRowVecs * kLanes, kTileHeight = kRegisterSums / kRowVecs;  // lanes along K
constexpr int kPanelRows = 48;  // rows of a chunk that stay in L1
static_assert(kChunk % kTileWidth == 0);

// The pairs of one block and group.
struct Run {
  int64_t first, count;
  const int32_t* tokens;
};

struct Groups {
  Groups(const sl_call& call, const sl_pairs& pairs)
      : pairs(pairs), size(pairs.group), count(call.neurons / size), blocks(ceil_div(call.tokens, kBlock)) {}

  Run run(int64_t block, int64_t group) const {
    const int64_t* offset = pairs.offsets + block * count + group;
    return {offset[0], offset[1] - offset[0], pairs.tokens + offset[0]};
  }

  // The first group from `group` on that has pairs in the block, or `end`.
  int64_t active_from(int64_t block, int64_t group, int64_t end) const {
    while (group < end && !run(block, group).count) ++group;
    return group;
  }

  sl_pairs pairs;
  int64_t size, count, blocks;
};

inline int block_tokens(const sl_call& call, int64_t block) { return smaller(kBlock, call.tokens - block * kBlock); }

// A group's rows of a matrix, followed by its row of `gate` unless that is null. Values by pair are as wide.
template <class T>
struct GroupRows {
  T *matrix, *gate;
  int64_t size, stride;

  int64_t width() const { return size + (gate != nullptr); }
  T* row(int64_t group, int64_t n) const {
    return n < size ? matrix + (group * size + n) * stride : gate + group * stride;
  }
};

// Fetches a chunk of the next group's weights, a few rows at each of the `steps` of work on this one.
template <class T>
class Ahead {
 public:
  Ahead(const GroupRows<const T>& weights, int64_t group, bool exists, int64_t column, int64_t steps)
      : weights_(weights), group_(group), column_(column), end_(exists * weights.width()) {
    each_ = ceil_div(end_, steps);
  }

  void step() {
    for (const int64_t end = smaller(row_ + each_, end_); row_ < end; ++row_) {
      const T* from = weights_.row(group_, row_) + column_;
      for (size_t byte = 0; byte < kChunk * sizeof(T); byte += 64) prefetch(from, byte);
    }
  }

 private:
  const GroupRows<const T>& weights_;
  int64_t group_, column_, end_, each_, row_ = 0;
};

// to [kChunk] = the row from `column` on, and zeros past its end. With kAsWords, bf16 stays paired where it can.
template <bool kAsWords, class T>
void copy_chunk(const T* row, int64_t column, int64_t hidden, float* to) {
  const int columns = smaller(kChunk, hidden - column);
  if (columns < kChunk) std::fill_n(to, kChunk, 0.0f);
  if constexpr (kAsWords && kPaired<T>) {
    memcpy(to, row + column, columns * sizeof(T));
  } else if (columns == kChunk) {
#pragma GCC unroll 12
    for (int k = 0; k < kChunk; k += kLanes) store(to + k, load(row + column + k));
  } else {
    widen_row(row + column, columns, to);
  }
}

template <bool kAsWords, class T>
const float* block_chunk(const sl_call& call, const T* a, int64_t block, int64_t column) {
  float* chunk = scratch<Use::kInput>(kBlock * kChunk);
  for (int token = 0; token < block_tokens(call, block); ++token) {
    const T* row = a + (block * kBlock + token) * call.hidden;
    for (size_t byte = 0; byte < kChunk * sizeof(T); byte += 64)
      prefetch(row + column, 4 * call.hidden * sizeof(T) + byte);
    copy_chunk<kAsWords>(row, column, call.hidden, chunk + token * kChunk);
  }
  return chunk;
}

// sums[r][v] += the sum over i < depth of (the word at scalar(r, i)) * (vector v at vectors(i))
template <class T, int kRows, int kVecs, class Scalar, class Vectors>
__attribute__((always_inline)) inline void multiply_tile(int depth, Scalar scalar, Vectors vectors,
                                                         Vec (&sums)[kRows][kVecs]) {
#pragma GCC unroll 4
  for (int64_t i = 0; i < depth; ++i) {
    Vec lanes[kVecs];
#pragma GCC unroll 4
    for (int v = 0; v < kVecs; ++v) lanes[v] = load(vectors(i) + v * kLanes);
#pragma GCC unroll 12
    for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
      for (int v = 0; v < kVecs; ++v) {
        sums[r][v] = multiply_add<T>(lanes[v], reinterpret_cast<const char*>(scalar(r, i)), sums[r][v]);
      }
    }
  }
}

template <int kRows, int kVecs, class Visit>
__attribute__((always_inline)) inline void each_sum(Vec (&sums)[kRows][kVecs], Visit visit) {
#pragma GCC unroll 12
  for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < kVecs; ++v) visit(r, v * kLanes, sums[r][v]);
  }
}

// panel [kChunk, kWidth] = the transpose of rows [kWidth, kChunk]
template <int kWidth>
void transpose_chunk(const float* rows, int words, float* panel) {
  using Quad = float __attribute__((vector_size(16)));
  for (int n = 0; n < kWidth; n += 4) {
    for (int k = 0; k < words; k += 4) {
      Quad in[4];
      for (int i = 0; i < 4; ++i) memcpy(in + i, rows + (n + i) * kChunk + k, sizeof(Quad));
      const Quad low[] = {{in[0][0], in[1][0], in[0][1], in[1][1]}, {in[2][0], in[3][0], in[2][1], in[3][1]}};
      const Quad high[] = {{in[0][2], in[1][2], in[0][3], in[1][3]}, {in[2][2], in[3][2], in[2][3], in[3][3]}};
      const Quad out[] = {{low[0][0], low[0][1], low[1][0], low[1][1]},
                          {low[0][2], low[0][3], low[1][2], low[1][3]},
                          {high[0][0], high[0][1], high[1][0], high[1][1]},
                          {high[0][2], high[0][3], high[1][2], high[1][3]}};
      for (int i = 0; i < 4; ++i) memcpy(panel + (k + i) * kWidth + n, out + i, sizeof(Quad));
    }
  }
}

// One chunk's part of out [run.count, neurons] = inputs[run.tokens] weights^T, for up to kVecs vectors of neurons.
template <class T, int kVecs>
void project_panel(const sl_call& call, const float* inputs, const Run& run, const T* weights, int64_t stride,
                   int neurons, int64_t column, float* out, int64_t width, Ahead<T>& ahead) {
  constexpr int kWidth = kVecs * kLanes, kRows = std::min(12, kRegisterSums / kVecs);
  alignas(64) float rows[kWidth * kChunk], panel[kChunk * kWidth], spare[kWidth] = {};
  const int words = depth<T>(smaller(kChunk, call.hidden - column));
  for (int n = 0; n < neurons; ++n) copy_chunk<true>(weights + n * stride, column, call.hidden, rows + n * kChunk);
  std::fill(rows + neurons * kChunk, rows + kWidth * kChunk, 0.0f);
  transpose_chunk<kWidth>(rows, words, panel);
  for (int64_t first = 0; first < run.count; first += kRows) {
    ahead.step();
    const float* from[kRows];
#pragma GCC unroll 12
    for (int r = 0; r < kRows; ++r) from[r] = inputs + run.tokens[smaller(first + r, run.count - 1)] * kChunk;
    for (int r = 0; r < kRows; ++r) prefetch(out, (first + r) * width * sizeof(float));
    Vec sums[kRows][kVecs] = {};
    multiply_tile<T>(
        words, [&](int r, int64_t k) { return from[r] + k; }, [&](int64_t k) { return panel + k * kWidth; }, sums);
    each_sum(sums, [&](int r, int n, Vec sum) {
      float* to = first + r < run.count ? out + (first + r) * width + n : spare;
      store_first(to, column ? load_first(to, neurons - n) + sum : sum, neurons - n);
    });
  }
}

template <class T>
void project_run(const sl_call& call, const float* inputs, const Run& run, const T* weights, int64_t stride,
                 int64_t neurons, int64_t column, float* out, int64_t width, Ahead<T>& ahead) {
  for (int64_t n = 0; n < neurons; n += 2 * kLanes) {
    const auto project = neurons - n > kLanes ? project_panel<T, 2> : project_panel<T, 1>;
    project(call, inputs, run, weights + n * stride, stride, smaller(2 * kLanes, neurons - n), column, out + n, width,
            ahead);
  }
}

// Runs task(outer, first, end), with `inner` things cut into as many ranges as give each thread a task.
template <class Task>
void parallel_ranges(const sl_call& call, int64_t outer, int64_t inner, Task task) {
  const int64_t ranges = smaller(inner, ceil_div(call.threads, outer));
  parallel_for(call, outer * ranges,
               [&](int64_t i) { task(i / ranges, inner * (i % ranges) / ranges, inner * (i % ranges + 1) / ranges); });
}

// out[pair, :G] = a[token] weights[group]^T, in rows of `width`
template <class T>
void project(const sl_call& call, const Groups& groups, const T* a, const T* matrix, float* out, int64_t width) {
  const GroupRows<const T> weights{matrix, nullptr, groups.size, call.hidden};
  parallel_ranges(call, groups.blocks, groups.count, [&](int64_t block, int64_t first, int64_t end) {
    for (int64_t column = 0; column < call.hidden; column += kChunk) {
      const float* inputs = block_chunk<true>(call, a, block, column);
      for (int64_t group = groups.active_from(block, first, end), next; group < end; group = next) {
        next = groups.active_from(block, group + 1, end);
        const Run run = groups.run(block, group);
        Ahead<T> ahead(weights, next, next < end, column, ceil_div(run.count, 12) * ceil_div(groups.size, 2 * kLanes));
        project_run(call, inputs, run, weights.row(group, 0), call.hidden, groups.size, column, out + run.first * width,
                    width, ahead);
      }
    }
  });
}

// totals[run.tokens] += values [run.count, rows] panel [rows, columns]. Row kBlock of the totals is a spare one.
template <class T>
void combine_panel(const Run& run, const float* values, int64_t width, const float* panel, int rows, int columns,
                   float* totals, Ahead<T>& ahead) {
  for (int64_t first = 0; first < run.count; first += kTileHeight) {
    ahead.step();
    const float* from[kTileHeight];
    float* to[kTileHeight];
#pragma GCC unroll 8
    for (int r = 0; r < kTileHeight; ++r) {
      from[r] = values + smaller(first + r, run.count - 1) * width;
      to[r] = totals + (first + r < run.count ? run.tokens[first + r] : kBlock) * kChunk;
    }
    for (int k = 0; k < columns; k += kTileWidth) {
      Vec sums[kTileHeight][kRowVecs];
      each_sum(sums, [&](int r, int lane, Vec& sum) { sum = load(to[r] + k + lane); });
      multiply_tile<float>(
          rows, [&](int r, int64_t n) { return from[r] + n; }, [&](int64_t n) { return panel + n * kChunk + k; }, sums);
      each_sum(sums, [&](int r, int lane, Vec sum) { store(to[r] + k + lane, sum); });
    }
  }
}

template <class T>
void narrow_row(const float* from, int64_t size, T* to) {
  for (int64_t k = 0; k < size; ++k) to[k] = narrow<T>(from[k]);
}

// out[token] = the sum over the token's pairs of values[pair] weights[group]
template <class T>
void combine(const sl_call& call, const Groups& groups, const float* values, const GroupRows<const T>& weights,
             T* out) {
  const int64_t chunks = ceil_div(call.hidden, kChunk), width = weights.width();
  ask_for_huge_pages(out, call.tokens * call.hidden);
  parallel_for(call, groups.blocks * chunks, [&](int64_t task) {
    const int64_t block = task / chunks, column = task % chunks * kChunk;
    const int tokens = block_tokens(call, block), columns = smaller(kChunk, call.hidden - column);
    float* totals = scratch<Use::kSums>((kBlock + 1) * kChunk);
    std::fill_n(totals, tokens * kChunk, 0.0f);
    alignas(64) float panel[kPanelRows * kChunk];
    for (int64_t group = groups.active_from(block, 0, groups.count), next; group < groups.count; group = next) {
      next = groups.active_from(block, group + 1, groups.count);
      const Run run = groups.run(block, group);
      const int64_t steps = ceil_div(run.count, kTileHeight) * ceil_div(width, kPanelRows);
      Ahead<T> ahead(weights, next, next < groups.count, column, steps);
      for (int64_t first = 0; first < width; first += kPanelRows) {
        const int rows = smaller(kPanelRows, width - first);
        for (int n = 0; n < rows; ++n) {
          copy_chunk<false>(weights.row(group, first + n), column, call.hidden, panel + n * kChunk);
        }
        combine_panel(run, values + run.first * width + first, width, panel, rows, columns, totals, ahead);
      }
    }
    for (int token = 0; token < tokens; ++token) {
      narrow_row(totals + token * kChunk, columns, out + (block * kBlock + token) * call.hidden + column);
    }
  });
}

// totals [rows, columns] += values [count, rows]^T inputs[tokens]
template <int kRows = kTileHeight>
void correlate_panel(const int32_t* tokens, int count, const float* values, int64_t width, int64_t rows,
                     const float* inputs, int columns, float* totals) {
  for (; rows >= kRows; rows -= kRows, values += kRows, totals += kRows * kChunk) {
    for (int k = 0; k < columns; k += kTileWidth) {
      Vec sums[kRows][kRowVecs];
      each_sum(sums, [&](int r, int lane, Vec& sum) { sum = load(totals + r * kChunk + k + lane); });
      multiply_tile<float>(
          count, [&](int r, int64_t i) { return values + i * width + r; },
          [&](int64_t i) { return inputs + k + int64_t{tokens[i]} * kChunk; }, sums);
      each_sum(sums, [&](int r, int lane, Vec sum) { store(totals + r * kChunk + k + lane, sum); });
    }
  }
  if constexpr (kRows > 1) correlate_panel<kRows / 2>(tokens, count, values, width, rows, inputs, columns, totals);
}

// out[group] = the sum over the group's pairs of values[pair]^T a[token]
template <class T>
void correlate(const sl_call& call, const Groups& groups, const float* values, const T* a, const GroupRows<T>& out) {
  const int64_t width = out.width(), group_floats = width * kChunk;
  ask_for_huge_pages(out.matrix, call.neurons * call.hidden);
  parallel_ranges(call, ceil_div(call.hidden, kChunk), groups.count, [&](int64_t chunk, int64_t first, int64_t end) {
    const int64_t column = chunk * kChunk, columns = smaller(kChunk, call.hidden - column);
    float* totals = scratch<Use::kSums>((end - first) * group_floats);
    std::fill_n(totals, (end - first) * group_floats, 0.0f);
    for (int64_t block = 0; block < groups.blocks; ++block) {
      const float* inputs = block_chunk<false>(call, a, block, column);
      for (int64_t group = first; group < end; ++group) {
        const Run run = groups.run(block, group);
        for (int64_t i = 0; i < run.count; i += kPanelRows) {
          correlate_panel(run.tokens + i, smaller(kPanelRows, run.count - i), values + (run.first + i) * width, width,
                          width, inputs, columns, totals + (group - first) * group_floats);
        }
      }
    }
    for (int64_t group = first; group < end; ++group) {
      for (int64_t n = 0; n < width; ++n, totals += kChunk) narrow_row(totals, columns, out.row(group, n) + column);
    }
  });
}

}  // namespace sl
