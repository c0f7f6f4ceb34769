// The GEMM's inner loops, for fp32, bf16 and int16.
//
// Vector lanes run over tokens and the weights are broadcast straight from the weight matrix. Only x is repacked, so
// there is no packed copy of the weights to rebuild at every training step, or to go stale.
#pragma once

#include "rows.h"

namespace sl {

constexpr int kPanelTokens = kPanelVecs * kLanes;
constexpr int kLineWords = 16;
constexpr int kPrefetchBytes = 128;  // for the weights; the hardware prefetcher handles the sequential panel

// An operand's length along K, in words of four bytes.
template <class T>
int64_t depth(int64_t hidden) {
  return kPaired<T> ? ceil_div(hidden, 2) : hidden;
}

template <class T>
float word_at(const T* row, int64_t word, int64_t hidden) {
  if constexpr (kPaired<T>) {
    const uint32_t second = 2 * word + 1 < hidden ? bit_cast<uint16_t>(row[2 * word + 1]) : 0;
    return bit_cast<float>(bit_cast<uint16_t>(row[2 * word]) | second << 16);
  } else {
    return widen(row[word]);
  }
}

// panel [depth, tokens rounded up to whole vectors] = the transpose of these rows of x
template <class T>
void pack_panel(const T* const* x, int tokens, int64_t hidden, float* panel) {
  const int64_t words = depth<T>(hidden), width = ceil_div(tokens, kLanes) * kLanes;
  // In short chunks, so that the part being written stays in L1.
  for (int64_t first = 0; first < words; first += 64) {
    const int64_t end = smaller(first + 64, words);
    for (int token = 0; token < width; ++token) {
      for (int64_t k = first; k < end; ++k) {
        panel[k * width + token] = token < tokens ? word_at(x[token], k, hidden) : 0.0f;
      }
    }
  }
}

// One register tile: kStripNeurons rows of weights by kVecs vectors of tokens, over all of K.
template <class T, int kVecs>
void multiply_strip(const float* panel, const char* const* strip, int64_t words, Sums<T> (*out)[kPanelVecs]) {
  Sums<T> sums[kStripNeurons][kVecs] = {};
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

// Calls done(column, sums, vectors) for each row of weights, `stride` words apart, with the panel's sums for it.
template <class T, int kVecs = kPanelVecs, class Done>
void multiply_panel(const float* panel, int tokens, const char* weights, int columns, int64_t words, int64_t stride,
                    Done done) {
  if constexpr (kVecs > 1) {
    if (tokens <= (kVecs - 1) * kLanes)
      return multiply_panel<T, kVecs - 1>(panel, tokens, weights, columns, words, stride, done);
  }
  for (int first = 0; first < columns; first += kStripNeurons) {
    const char* strip[kStripNeurons];  // a short last strip repeats its last row
    for (int n = 0; n < kStripNeurons; ++n) strip[n] = weights + smaller(first + n, columns - 1) * stride * 4;
    Sums<T> sums[kStripNeurons][kPanelVecs];
    multiply_strip<T, kVecs>(panel, strip, words, sums);
    for (int n = 0; n < smaller(kStripNeurons, columns - first); ++n) done(first + n, sums[n], kVecs);
  }
}

// One bit for each of a panel's tokens, from lanes_of(vector).
template <class Vector, class Lanes>
uint64_t token_bits(const Vector* sums, int vectors, int tokens, Lanes lanes_of) {
  uint64_t bits = 0;
  for (int v = 0; v < vectors; ++v) bits |= uint64_t{lanes_of(sums[v])} << v * kLanes;
  return bits & ~uint64_t{0} >> (64 - tokens);
}

}  // namespace sl
