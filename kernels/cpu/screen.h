// The screened gate: a GEMM in int16 finds the scores that may be positive (the candidates), and only those are
// computed in full precision. docs/kernels.md derives the margin that guarantees no positive score is missed.
#pragma once

#include <cmath>

#include "gate.h"

namespace sl {

constexpr int64_t kMostScreenedHidden = 1 << 16;
// A row is scaled to the norm kNorm, or less if that would take an entry beyond kEntry. Rounded, it stays within
// kMostNorm, so no sum of products reaches 2^31.
constexpr float kNorm = 46000, kEntry = 32000;
constexpr double kMostNorm = 46340, kMostRounding = 0.502;
// Tokens per task when estimating scores, and when computing the candidates. They are fixed because they decide the
// order in which scores are summed.
constexpr int kEstimateTokens = 4 * 64, kExactTokens = 4 * kEstimateTokens;
constexpr int kPayingShare = 5;  // if over 1/kPayingShare of the scores are candidates, the plain gate is faster
static_assert(64 % kPanelTokens == 0, "a panel's bits must lie in one word");

// No estimate is further than this from its scaled score.
inline int32_t screen_margin(int64_t hidden) { return std::ceil(2 * kMostNorm * kMostRounding * std::sqrt(hidden)); }

// Returns the quantisation step: the value of one unit of the result. A row that is too small to be scaled safely
// becomes zeros. So does one that is too large or not finite, and its step is NaN. All scores of such a row are
// candidates.
template <class T>
float round_row(const T* row, int64_t size, int16_t* out) {
  const float* values = input_row(row, size);
  constexpr int kWays = 4;
  Vec sums[kWays] = {}, peaks[kWays] = {};
  int64_t k = 0;
  for (; k + kWays * kLanes <= size; k += kWays * kLanes) {
    for (int i = 0; i < kWays; ++i) {
      const Vec value = load(values + k + i * kLanes), square = value * value;
      sums[i] += square;
      peaks[i] = square > peaks[i] ? square : peaks[i];
    }
  }
  float sum = sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3])), peak = 0.0f;
  for (int i = 0; i < kWays * kLanes; ++i) peak = std::max<float>(peak, peaks[i / kLanes][i % kLanes]);
  for (; k < size; ++k) sum += values[k] * values[k], peak = std::max(peak, values[k] * values[k]);
  out[(size - 1) | 1] = 0;  // an odd row's last word has a second half
  if (!(sum >= 0x1p-80f && sum <= 0x1p80f)) return std::fill_n(out, size, 0), sum < 1.0f ? 0.0f : NAN;
  const float scale = std::min(kNorm / std::sqrt(sum), kEntry / std::sqrt(peak));
  for (k = 0; k < size; ++k) out[k] = static_cast<int16_t>(bit_cast<int32_t>(values[k] * scale + kRounder));
  return 1.0f / scale;
}

// Rounds consecutive tokens into a panel of the GEMM, and writes each token's quantisation step.
template <class T>
void round_panel(const T* x, int tokens, int64_t size, float* panel, float* steps) {
  const int64_t padded = 2 * depth<int16_t>(size);
  int16_t* rounded = scratch<Use::kPanels, int16_t>(tokens * padded);
  const int16_t* rows[kPanelTokens];
  for (int i = 0; i < tokens; ++i) {
    rows[i] = rounded + i * padded;
    steps[i] = round_row(x + i * size, size, rounded + i * padded);
  }
  pack_panel(rows, tokens, padded, panel);
}

// The screen for one range of tokens.
template <class T>
class Screen {
 public:
  Screen(const sl_call& call, int64_t first, int64_t tokens)
      : call_(call),
        first_(first),
        tokens_(tokens),
        words_(depth<int16_t>(call.hidden)),
        tiles_(ceil_div(call.neurons, SL_TILE)),
        bit_words_(ceil_div(tokens, 64)),
        panels_(scratch<Use::kRoundedInput>(ceil_div(tokens, kLanes) * kLanes * words_)),
        bits_(scratch<Use::kCandidates, uint64_t>(call.neurons * bit_words_)) {}

  // Returns the number of scores that it computed in full.
  int64_t run(const T* x, const T* gate, const sl_twell& out) {
    const int64_t groups = ceil_div(tokens_, kEstimateTokens), runs = ceil_div(tokens_, kExactTokens);
    parallel_for(call_, ceil_div(tokens_, kPanelTokens), [&](int64_t i) {
      const int64_t m = i * kPanelTokens, size = call_.hidden;
      float steps[kPanelTokens];  // a score's sign does not depend on them
      round_panel(x + (first_ + m) * size, smaller(kPanelTokens, tokens_ - m), size, panels_ + m * words_, steps);
    });
    // A thread's tasks mostly share a tile of weights, which it then rounds only once.
    parallel_for(call_, tiles_ * groups, [&, rounded = int64_t{-1}](int64_t i) mutable {
      estimate(gate, i / groups, i % groups * kEstimateTokens, rounded == i / groups);
      rounded = i / groups;
    });
    std::atomic<int64_t> computed{0};
    parallel_for(call_, runs * tiles_,
                 [&](int64_t i) { computed += compute(x, gate, i % tiles_, i / tiles_ * kExactTokens, out); });
    return computed;
  }

 private:
  // Sets a bit for each candidate among one group of tokens and one tile of neurons.
  void estimate(const T* gate, int64_t tile, int64_t begin, bool is_rounded) {
    const int columns = tile_columns(call_, tile);
    const int64_t stride = words_ + kLineWords;  // padded, or a strip's rows would map to the same cache sets
    int16_t* weights = scratch<Use::kWeights, int16_t>(columns * 2 * stride);
    for (int n = 0; !is_rounded && n < columns; ++n) {
      round_row(gate + (tile * SL_TILE + n) * call_.hidden, call_.hidden, weights + n * 2 * stride);
    }
    const int32_t lowest = -screen_margin(call_.hidden);
    bool pays = true;
    for (int64_t m = begin; m < smaller(begin + kEstimateTokens, tokens_); m += kPanelTokens) {
      const int tokens = smaller(kPanelTokens, tokens_ - m);
      int candidates = 0;
      auto mark = [&](int column, uint64_t bits) {
        uint64_t& word = bits_of(tile, column)[m / 64];
        word = m % 64 ? word | bits << m % 64 : bits;
        candidates += __builtin_popcountll(bits);
      };
      auto mark_above = [&](int column, const Ints* sums, int vectors) {
        mark(column, token_bits(sums, vectors, tokens, [&](Ints v) { return lanes_above(v, lowest); }));
      };
      if (pays)
        multiply_panel<int16_t>(panels_ + m * words_, tokens, reinterpret_cast<const char*>(weights), columns, words_,
                                stride, mark_above);
      // If the first panel has too many candidates, the others are not estimated: all their scores are candidates.
      for (int column = 0; !pays && column < columns; ++column) mark(column, ~uint64_t{0} >> (64 - tokens));
      if (m == begin) pays = candidates * kPayingShare <= tokens * columns;
    }
  }

  // Fills one tile for a range of tokens. A neuron's row is read once for all its candidates.
  int64_t compute(const T* x, const T* gate, int64_t tile, int64_t begin, const sl_twell& out) {
    const int columns = tile_columns(call_, tile);
    const int64_t end = smaller(begin + kExactTokens, tokens_), size = call_.hidden;
    int64_t candidates = 0;
    for (int n = 0; n < columns; ++n) {
      for (int64_t word = begin / 64; word * 64 < end; ++word)
        candidates += __builtin_popcountll(bits_of(tile, n)[word]);
    }
    if (candidates * kPayingShare > (end - begin) * columns) {
      for (int64_t m = begin; m < end; m += kEstimateTokens) {
        gate_tile(call_, x, first_ + m, first_ + smaller(m + kEstimateTokens, end), gate, tile, out);
      }
      return (end - begin) * columns;
    }
    for (int64_t token = begin; token < end; ++token) *tile_at<T>(call_, out, first_ + token, tile) = {};
    for (int n = 0; n < columns; ++n) {
      auto dots = row_dots<T, int64_t>(
          input_row(gate + (tile * SL_TILE + n) * size, size), size,
          [&](int64_t token, float score) { append(tile_at<T>(call_, out, token, tile), out.slots, n, score); });
      for (int64_t word = begin / 64; word * 64 < end; ++word) {
        for (uint64_t bits = bits_of(tile, n)[word]; bits; bits &= bits - 1) {
          const int64_t token = first_ + word * 64 + __builtin_ctzll(bits);
          dots.add(token, x + token * size);
        }
      }
      dots.flush();
    }
    return candidates;
  }

  uint64_t* bits_of(int64_t tile, int column) const { return bits_ + (tile * SL_TILE + column) * bit_words_; }

  const sl_call& call_;
  const int64_t first_, tokens_, words_, tiles_, bit_words_;
  float* const panels_;   // the rounded tokens
  uint64_t* const bits_;  // [N, tokens]
};

template <class T>
void screened_gate(const sl_call& call, const T* x, const T* gate, const sl_twell& out) {
  // The weights are rounded once per range of tokens. A range's rounded tokens take at most 1/5 of a weight's bytes.
  const int64_t most = std::max<int64_t>(call.neurons * sizeof(T) / 10 / kEstimateTokens, 1) * kEstimateTokens;
  for (int64_t first = 0; first < call.tokens; first += most) {
    const int64_t computed = Screen<T>(call, first, smaller(most, call.tokens - first)).run(x, gate, out);
    if (call.candidates) *call.candidates += computed;
  }
}

}  // namespace sl
