// The plain gate: a GEMM that packs TwELL straight from its registers.
#pragma once

#include "gemm.h"
#include "twell.h"

namespace sl {

constexpr int kBlockTokens = 384;  // enough work for each tile of weights fetched from memory
constexpr int kFewTokens = 3;      // up to this many, dot products beat a mostly empty vector
static_assert(kBlockTokens % kPanelTokens == 0);

// Rows of weights as [rows, depth] 4-byte words. They are not copied if they already have that layout.
template <class T>
const char* weight_words(const T* weights, int rows, int64_t hidden) {
  const int64_t words = depth<T>(hidden);
  if (words * 4 == hidden * int64_t{sizeof(T)}) return reinterpret_cast<const char*>(weights);
  float* copy = scratch<Use::kWeights>(rows * words);
  if constexpr (kPaired<T>) {
    for (int64_t i = 0; i < rows * words; ++i) copy[i] = word_at(weights + i / words * hidden, i % words, hidden);
  } else {
    widen_row(weights, rows * hidden, copy);
  }
  return reinterpret_cast<const char*>(copy);
}

// A list of tokens, consecutive or not, each with the address of its output for one tile.
template <class T>
struct TokenBlock {
  int count = 0;
  const T* x[kBlockTokens];
  Slot<T>* tiles[kBlockTokens];

  void add(const T* row, Slot<T>* tile) { x[count] = row, tiles[count++] = tile; }
};

// `is_packed` says that this thread's last call had the same tokens.
template <class T>
void gate_tile(const sl_call& call, const TokenBlock<T>& block, const T* gate, int64_t tile, int64_t slots,
               bool is_packed = false) {
  const int64_t size = call.hidden, words = depth<T>(size);
  const int columns = tile_columns(call, tile);
  gate += tile * SL_TILE * size;
  const T* bias = call.bias ? static_cast<const T*>(call.bias) + tile * SL_TILE : nullptr;
  for (int i = 0; i < block.count; ++i) *block.tiles[i] = {};
  if (block.count <= kFewTokens) {
    for (int i = 0; i < block.count; ++i) {
      auto dots = row_dots<T, int>(input_row(block.x[i], size), size, [&](int column, float score) {
        append(block.tiles[i], slots, column, bias ? score + widen(bias[column]) : score);
      });
      for (int column = 0; column < columns; ++column) dots.add(column, gate + column * size);
      dots.flush();
    }
    return;
  }
  float* panels = scratch<Use::kPanels>(ceil_div(block.count, kLanes) * kLanes * words);
  const char* weights = weight_words(gate, columns, size);
  for (int m = 0; m < block.count; m += kPanelTokens) {
    const int tokens = smaller(kPanelTokens, block.count - m);
    if (!is_packed) pack_panel(block.x + m, tokens, size, panels + m * words);
    multiply_panel<T>(
        panels + m * words, tokens, weights, columns, words, words, [&](int column, const Vec* sums, int vectors) {
          for (int token = 0; bias && token < tokens; ++token) {  // only for a tile that overflowed
            append(block.tiles[m + token], slots, column, sums[token / kLanes][token % kLanes] + widen(bias[column]));
          }
          if (bias) return;
          for (uint64_t active = token_bits(sums, vectors, tokens, active_lanes); active; active &= active - 1) {
            const int token = __builtin_ctzll(active);
            append(block.tiles[m + token], slots, column, sums[token / kLanes][token % kLanes]);
          }
        });
  }
}

// Computes one TwELL tile for at most kBlockTokens consecutive tokens.
template <class T>
void gate_tile(const sl_call& call, const T* x, int64_t first, int64_t end, const T* gate, int64_t tile,
               const sl_twell& out, bool is_packed = false) {
  TokenBlock<T> block;
  for (int64_t token = first; token < end; ++token)
    block.add(x + token * call.hidden, tile_at<T>(call, out, token, tile));
  gate_tile(call, block, gate, tile, out.slots, is_packed);
}

template <class T>
void plain_gate(const sl_call& call, const T* x, const T* gate, const sl_twell& out) {
  const int64_t tiles = ceil_div(call.neurons, SL_TILE);
  // A thread's tasks mostly share a block of tokens, which it then packs only once.
  auto task = [&, packed = int64_t{-1}](int64_t i) mutable {
    const int64_t first = i / tiles * kBlockTokens;
    gate_tile(call, x, first, smaller(first + kBlockTokens, call.tokens), gate, i % tiles, out, packed == first);
    packed = first;
  };
  parallel_for(call, ceil_div(call.tokens, kBlockTokens) * tiles, task);
}

}  // namespace sl
