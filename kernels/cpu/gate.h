// The gate GEMM, which packs TwELL straight from its registers.
//
// Vector lanes run over tokens and the weights are broadcast from where they lie. Only x is repacked, so there is
// no packed copy of the weights to pay for at every training step, or to go stale.
#pragma once

#include "twell.h"

namespace sl {

constexpr int kPanelTokens = kPanelVecs * kLanes;
constexpr int kBlockTokens = 384;  // enough work for each tile of weights fetched from memory
constexpr int kFewTokens = 3;      // up to here, plain dot products beat a mostly empty vector
constexpr int kLineWords = 16;
constexpr int kPrefetchBytes = 128;  // for the weights; the hardware follows the panel's one stream by itself
static_assert(kBlockTokens % kPanelTokens == 0);

// An operand's length along K, in words of four bytes.
template <class T>
int64_t depth(int64_t hidden) {
  return kPaired<T> ? ceil_div(hidden, 2) : hidden;
}

template <class T>
float word_at(const T* row, int64_t word, int64_t hidden) {
  if constexpr (kPaired<T>) {
    const uint32_t second = 2 * word + 1 < hidden ? row[2 * word + 1].bits : 0;
    return bit_cast<float>(row[2 * word].bits | second << 16);
  } else {
    return widen(row[word]);
  }
}

// panel [depth, tokens rounded up to whole vectors] = x^T
template <class T>
void pack_panel(const T* x, int tokens, int64_t hidden, float* panel) {
  const int64_t words = depth<T>(hidden), width = ceil_div(tokens, kLanes) * kLanes;
  // In short runs, so that the part being written stays in the first cache.
  for (int64_t first = 0; first < words; first += 64) {
    const int64_t end = smaller(first + 64, words);
    for (int token = 0; token < width; ++token) {
      for (int64_t k = first; k < end; ++k) {
        panel[k * width + token] = token < tokens ? word_at(x + token * hidden, k, hidden) : 0.0f;
      }
    }
  }
}

// Rows of weights as [rows, depth] words: in place if they already are that.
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

// One register tile: kStripNeurons rows of weights by kVecs vectors of tokens, over all of K.
template <class T, int kVecs>
void multiply_strip(const float* panel, const char* const* strip, int64_t words, Vec (*out)[kPanelVecs]) {
  Vec sums[kStripNeurons][kVecs] = {};
  auto step = [&](int64_t k) __attribute__((always_inline)) {
    Vec xs[kVecs];
#pragma GCC unroll 8
    for (int v = 0; v < kVecs; ++v) xs[v] = load(panel + (k * kVecs + v) * kLanes);
#pragma GCC unroll 8
    for (int n = 0; n < kStripNeurons; ++n) {
#pragma GCC unroll 8
      for (int v = 0; v < kVecs; ++v) sums[n][v] = multiply_add<T>(xs[v], strip[n] + 4 * k, sums[n][v]);
    }
  };
  int64_t k = 0;
  for (; k + kLineWords <= words; k += kLineWords) {
#pragma GCC unroll 8
    for (int n = 0; n < kStripNeurons; ++n) prefetch(strip[n] + 4 * k, kPrefetchBytes);
#pragma GCC unroll 4
    for (int i = 0; i < kLineWords; ++i) step(k + i);
  }
  for (; k < words; ++k) step(k);
#pragma GCC unroll 8
  for (int n = 0; n < kStripNeurons; ++n) {
#pragma GCC unroll 8
    for (int v = 0; v < kVecs; ++v) out[n][v] = sums[n][v];
  }
}

// Fills one tile of each token of a panel. `tiles` is the first token's, and the next lies `stride` slots on.
template <class T, int kVecs = kPanelVecs>
void multiply_panel(const float* panel, int tokens, const char* weights, int columns, int64_t words, Slot<T>* tiles,
                    int64_t stride, int64_t slots) {
  if constexpr (kVecs > 1) {
    if (tokens <= (kVecs - 1) * kLanes) {
      return multiply_panel<T, kVecs - 1>(panel, tokens, weights, columns, words, tiles, stride, slots);
    }
  }
  for (int token = 0; token < tokens; ++token) tiles[token * stride] = {};
  for (int first = 0; first < columns; first += kStripNeurons) {
    const char* strip[kStripNeurons];  // a short last strip repeats its last row
    for (int n = 0; n < kStripNeurons; ++n) strip[n] = weights + smaller(first + n, columns - 1) * words * 4;
    Vec sums[kStripNeurons][kPanelVecs];
    multiply_strip<T, kVecs>(panel, strip, words, sums);
    for (int n = 0; n < smaller(kStripNeurons, columns - first); ++n) {
      uint64_t active = 0;
      for (int v = 0; v < kVecs; ++v) active |= uint64_t{active_lanes(sums[n][v])} << v * kLanes;
      for (active &= ~uint64_t{0} >> (64 - tokens); active; active &= active - 1) {
        const int token = __builtin_ctzll(active);
        append(tiles + token * stride, slots, first + n, sums[n][token / kLanes][token % kLanes]);
      }
    }
  }
}

template <class T>
void gate_few_tokens(const sl_call& call, const T* x, const T* gate, const sl_twell& out) {
  parallel_for(call, ceil_div(call.neurons, SL_TILE), [&](int64_t t) {
    for (int64_t token = 0; token < call.tokens; ++token) {
      Slot<T>* tile = tile_at<T>(call, out, token, t);
      *tile = {};
      score_tile(call, input_row(x + token * call.hidden, call.hidden), gate, t,
                 [&](int column, float score) { append(tile, out.slots, column, score); });
    }
  });
}

template <class T>
void gate_to_twell(const sl_call& call, const T* x, const T* gate, const sl_twell& out) {
  if (call.tokens <= kFewTokens) return gate_few_tokens(call, x, gate, out);
  const int64_t tiles = ceil_div(call.neurons, SL_TILE), words = depth<T>(call.hidden);
  // A thread's tasks mostly share a block of tokens, which it then packs only once.
  auto task = [&, packed = int64_t{-1}](int64_t i) mutable {
    const int64_t first = i / tiles * kBlockTokens, tile = i % tiles;
    const int tokens = smaller(kBlockTokens, call.tokens - first);
    float* panels = scratch<Use::kPanels>(ceil_div(tokens, kLanes) * kLanes * words);
    for (int m = 0; packed != first && m < tokens; m += kPanelTokens) {
      pack_panel(x + (first + m) * call.hidden, smaller(kPanelTokens, tokens - m), call.hidden, panels + m * words);
    }
    packed = first;
    const int columns = smaller(SL_TILE, call.neurons - tile * SL_TILE);
    const char* weights = weight_words(gate + tile * SL_TILE * call.hidden, columns, call.hidden);
    for (int m = 0; m < tokens; m += kPanelTokens) {
      multiply_panel<T>(panels + m * words, smaller(kPanelTokens, tokens - m), weights, columns, words,
                        tile_at<T>(call, out, first + m, tile), tiles * out.slots, out.slots);
    }
  };
  parallel_for(call, ceil_div(call.tokens, kBlockTokens) * tiles, task);
}

}  // namespace sl
