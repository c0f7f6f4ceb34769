// The MLP with a shared gate: its list of active pairs, and the elementwise steps between its products.
#pragma once

#include <array>
#include <numeric>

#include "grouped_products.h"

namespace sl {

// Calls visit(token, group, score) for each of a block's active pairs, token by token.
template <class Visit>
void scan_scores(const sl_call& call, const Groups& groups, const float* scores, int64_t block, Visit visit) {
  for (int token = 0; token < block_tokens(call, block); ++token) {
    const float* row = scores + (block * kBlock + token) * groups.count;
    // 64 at a time, since the end of each loop over bits is mispredicted.
    for (int64_t first = 0; first < groups.count; first += 64) {
      uint64_t bits = 0;
      for (int64_t n = 0, left = groups.count - first; n < smaller(64, left); n += kLanes) {
        bits |= uint64_t{active_lanes(load_first(row + first + n, left - n))} << n;
      }
      for (; bits; bits &= bits - 1) visit(token, first + __builtin_ctzll(bits), row[first + __builtin_ctzll(bits)]);
    }
  }
}

template <class T>
void grouped_scores(const sl_call& call, const Groups& groups, const T* x, const T* gate, int64_t stride, float* scores,
                    int32_t* counts, int32_t* fired) {
  std::array<int32_t, kBlock> all;
  std::iota(all.begin(), all.end(), 0);
  const GroupRows<const T> rows{gate, nullptr, 1, stride};
  constexpr int kPanel = 2 * kLanes;
  parallel_ranges(call, groups.blocks, ceil_div(groups.count, kPanel), [&](int64_t block, int64_t first, int64_t end) {
    const int64_t group = first * kPanel, count = smaller(end * kPanel, groups.count) - group;
    Ahead<T> nothing(rows, 0, false, 0, 1);
    for (int64_t column = 0; column < call.hidden; column += kChunk) {
      project_run(call, block_chunk<true>(call, x, block, column), {0, block_tokens(call, block), all.data()},
                  gate + group * stride, stride, count, column, scores + block * kBlock * groups.count + group,
                  groups.count, nothing);
    }
  });
  int64_t* sizes = groups.pairs.offsets + 1;
  std::fill_n(counts, call.tokens, 0);
  parallel_for(call, groups.blocks, [&](int64_t block) {
    int64_t* own_sizes = sizes + block * groups.count;
    int32_t *own_counts = counts + block * kBlock, size = groups.size;
    scan_scores(call, groups, scores, block,
                [=](int token, int64_t group, float) { ++own_sizes[group], own_counts[token] += size; });
  });
  std::fill_n(fired, groups.count, 0);
  for (int64_t i = 0; i < groups.blocks * groups.count; ++i) fired[i % groups.count] += sizes[i];
  std::partial_sum(sizes, sizes + groups.blocks * groups.count, sizes);
}

// Calls visit(pair, token, its gate's activation). One thread has all of a token's pairs.
template <class Visit>
void for_pairs(const sl_call& call, const Groups& groups, Visit visit) {
  parallel_for(call, groups.blocks,
               [visit, pairs = groups.pairs, count = groups.count, squared = call.squared](int64_t block) {
                 for (int64_t pair = pairs.offsets[block * count], end = pairs.offsets[(block + 1) * count]; pair < end;
                      ++pair) {
                   visit(pair, block * kBlock + pairs.tokens[pair], splat(activation(pairs.gates[pair], squared)));
                 }
               });
}

template <class T>
void grouped_forward(const sl_call& call, const Groups& groups, const float* scores, const T* x, const T* up,
                     const T* down, T* y, float* row_l1, T* values, float* h) {
  parallel_for(call, groups.blocks, [&](int64_t block) {
    int64_t* next = scratch<Use::kActive, int64_t>(groups.count);
    std::copy_n(groups.pairs.offsets + block * groups.count, groups.count, next);
    scan_scores(call, groups, scores, block, [next, pairs = groups.pairs](int token, int64_t group, float score) {
      const int64_t pair = next[group]++;
      pairs.tokens[pair] = token, pairs.gates[pair] = score;
    });
  });
  const int64_t size = groups.size;
  project(call, groups, x, up, h, size);
  if (values)
    parallel_for(call, groups.blocks, [&](int64_t block) {
      const int64_t first = groups.run(block, 0).first * size,
                    end = groups.pairs.offsets[(block + 1) * groups.count] * size;
      narrow_row(h + first, end - first, values + first);
    });
  std::fill_n(row_l1, call.tokens, 0.0f);
  for_pairs(call, groups, [=](int64_t pair, int64_t token, Vec a) {
    Vec l1 = {};
    for (int64_t n = 0; n < size; n += kLanes) {
      const Vec product = load_first(h + pair * size + n, size - n) * a;
      store_first(h + pair * size + n, product, size - n);
      l1 += bit_cast<Vec>(bit_cast<Words>(product) & 0x7fffffff);
    }
    row_l1[token] += sum_lanes(l1);
  });
  combine<T>(call, groups, h, {down, nullptr, size, call.hidden}, y);
}

// A score's gradient follows those of its group's up projection, so that the gate's products are sparse too.
template <class T>
void grouped_backward(const sl_call& call, const Groups& groups, const T* values, const T* grad_y, const float* l1_grad,
                      const T* x, const T* gate, const T* up, const T* down, T* grad_x, T* grad_gate, T* grad_up,
                      T* grad_down, float* work) {
  const int64_t size = groups.size, width = size + 1;
  if (grad_down) {
    for_pairs(call, groups, [=](int64_t pair, int64_t, Vec a) {
      for (int64_t n = 0; n < size; n += kLanes) {
        store_first(work + pair * size + n, load_first(values + pair * size + n, size - n) * a, size - n);
      }
    });
    correlate<T>(call, groups, work, grad_y, {grad_down, nullptr, size, call.hidden});
  }
  project(call, groups, grad_y, down, work, width);
  for_pairs(call, groups, [=, gates = groups.pairs.gates, squared = call.squared](int64_t pair, int64_t token, Vec a) {
    const Vec zero = {}, penalty = splat(l1_grad[token]);
    Vec of_gate = {};
    for (int64_t n = 0; n < size; n += kLanes) {
      const Vec u = load_first(values + pair * size + n, size - n);
      const Vec d = load_first(work + pair * width + n, size - n) + (u > zero ? penalty : u < zero ? -penalty : zero);
      store_first(work + pair * width + n, d * a, size - n);
      of_gate = fma(d, u, of_gate);
    }
    work[pair * width + size] = sum_lanes(of_gate) * (squared ? 2 * gates[pair] : 1.0f);
  });
  combine<T>(call, groups, work, {up, gate, size, call.hidden}, grad_x);
  if (grad_up) correlate<T>(call, groups, work, x, {grad_up, grad_gate, size, call.hidden});
}

}  // namespace sl
