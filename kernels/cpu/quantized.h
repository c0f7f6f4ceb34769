// Products of fp32 tokens with quantised weights. Tokens are rounded to int16 as in screen.h, and a row of weights is
// within the norm bound given there, so no integer sum overflows.
#pragma once

#include <numeric>

#include "quantize.h"
#include "quantized_rows.h"

namespace sl {

constexpr int kTileVecs = kTileRows / kLanes;
constexpr int kWideRows = 64;           // rows per task with many tokens: as int16 they fit a core's cache
constexpr int kRoundedTokens = 8 * 64;  // bounds the scratch memory
constexpr int kStreams = 2;             // tiles that a single token reads at once
constexpr int kAheadBytes = 1024;       // the prefetch distance
// An LM head's low bits are read only for tiles with a logit this close to the highest. The rest are too unlikely for
// their errors to count.
constexpr float kLikelyNats = 8.0f;
static_assert(kWideRows % kPanelTokens == 0 && kWideRows % kTileRows == 0);

// The codes of a group's columns 2 * pair and 2 * pair + 1, for one vector of rows.
template <int kBits>
Halves code_pairs(const uint32_t* words, int pair) {
  Halves packed;
  memcpy(&packed, words + pair * kBits / 16 * kTileRows, sizeof(packed));
  return packed >> (pair * kBits % 16) & uint16_t{(1 << kBits) - 1};
}

// Rounds a token and pads it to whole groups. Returns its step.
inline float round_token(const float* x, const sl_matrix& weight, int16_t* out) {
  std::fill(out + weight.columns, out + groups_of(weight) * kGroupColumns, 0);
  return round_row(x, weight.columns, out);
}

// Writes a vector of outputs from `row` on, as far as the matrix has rows.
inline void write_outputs(const sl_matrix& weight, int64_t row, Vec sums, float step, float* out) {
  const Vec values = sums * splat(step) * load(weight.scales + row);
  if (row + kLanes <= weight.rows) return store(out + row, weight.bias ? values + load(weight.bias + row) : values);
  for (int i = 0; row + i < weight.rows; ++i) out[row + i] = values[i] + (weight.bias ? weight.bias[row + i] : 0.0f);
}

// One group of a token, as a single token's products take it. For 4-bit codes it is rounded on to int8, which halves
// the instructions and adds little to the codes' own error.
struct TokenGroup {
  int32_t words[kGroupPairs];  // pairs of int16, or quads of int8 in the order of the codes' nibbles
  float sum, step;
};

template <int kBits>
void round_groups(const float* x, const sl_matrix& weight, TokenGroup* out) {
  int16_t* values = scratch<Use::kPanels, int16_t>(groups_of(weight) * kGroupColumns);
  const float step = round_token(x, weight, values);
  for (int64_t g = 0; g < groups_of(weight); ++g, ++out, values += kGroupColumns) {
    if constexpr (kBits == 4) {
      int16_t peak = 127;
      for (int k = 0; k < kGroupColumns; ++k) peak = std::max<int16_t>(peak, std::abs(values[k]));
      const float scale = 127.0f / peak;
      int8_t rounded[kGroupColumns], bytes[kGroupColumns];
      for (int k = 0; k < kGroupColumns; ++k) rounded[k] = bit_cast<int32_t>(values[k] * scale + kRounder);
      for (int k = 0; k < kGroupColumns; ++k) bytes[k] = rounded[k / 8 * 8 + k % 2 * 4 + k % 8 / 2];
      memcpy(out->words, bytes, sizeof(bytes));
      out->sum = std::accumulate(rounded, rounded + kGroupColumns, 0), out->step = step / scale;
    } else {
      memcpy(out->words, values, sizeof(out->words));
      out->sum = std::accumulate(values, values + kGroupColumns, 0), out->step = step;
    }
  }
}

// The sums of a group's codes times the token, for one vector of rows.
template <int kBits>
Vec dot_group(const uint32_t* words, const TokenGroup& x) {
  Ints sums = {};
  if constexpr (kBits == 4) {
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) {
      Halves packed;
      memcpy(&packed, words + i / 2 * kTileRows, sizeof(packed));
      sums = multiply_quads(bit_cast<Ints>(packed >> i % 2 * 4 & 0x0f0f), splat(x.words[i]), sums);
    }
    return to_floats(quad_totals(sums));
  }
#pragma GCC unroll 16
  for (int i = 0; i < kGroupPairs; ++i) {
    sums = multiply_pairs(bit_cast<Ints>(code_pairs<kBits>(words, i)), splat(x.words[i]), sums);
  }
  return to_floats(sums);
}

// The token's products with (code - zero) * multiplier, for kTiles tiles.
template <int kBits, int kTiles>
void dot_tiles(const TokenGroup* x, const sl_matrix& weight, const int64_t* tiles, float zero, Vec (*out)[kTileVecs]) {
  const int64_t groups = groups_of(weight);
  const uint32_t* codes = kBits == kLowBits ? weight.low_codes : weight.codes;
  Vec totals[kTiles][kTileVecs] = {};
  for (int64_t g = 0; g < groups; ++g) {
    const Vec offset = splat(zero * x[g].sum), step = splat(x[g].step);
#pragma GCC unroll 4
    for (int t = 0; t < kTiles; ++t) {
      const int64_t block = (tiles[t] * groups + g) * kTileRows;
      for (int line = 0; line < kBits; ++line) prefetch(codes + block * kBits + line * kTileRows, kAheadBytes);
      prefetch(weight.multipliers + block, kAheadBytes / 8);
#pragma GCC unroll 4
      for (int v = 0; v < kTileVecs; ++v) {
        const Vec sums = dot_group<kBits>(codes + block * kBits + v * kLanes, x[g]) - offset;
        totals[t][v] = fma(sums, load(weight.multipliers + block + v * kLanes) * step, totals[t][v]);
      }
    }
  }
  memcpy(out, totals, sizeof(totals));
}

// Until they are read, the low bits count as the middle of their range.
constexpr float kLowMiddle = 1.5f, kLowRange = 1 << kLowBits;

inline void refine_likely(const sl_call& call, const float* x, const sl_matrix& weight, float* logits) {
  TokenGroup* token = scratch<Use::kRoundedInput, TokenGroup>(groups_of(weight));
  round_groups<kLowBits>(x, weight, token);
  const float lowest = largest(logits, weight.rows) - kLikelyNats;
  int64_t *likely = scratch<Use::kActive, int64_t>(ceil_div(weight.rows, kTileRows)), count = 0;
  for (int64_t row = 0; row < weight.rows; row += kTileRows) {
    if (largest(logits + row, smaller(kTileRows, weight.rows - row)) >= lowest) likely[count++] = row / kTileRows;
  }
  parallel_for(call, count, [&](int64_t i) {
    Vec sums[kTileVecs];
    dot_tiles<kLowBits, 1>(token, weight, likely + i, kLowMiddle, &sums);
    for (int64_t n = 0, row = likely[i] * kTileRows; n < kTileRows && row < weight.rows; ++n, ++row) {
      logits[row] += sums[n / kLanes][n % kLanes] * weight.scales[row];
    }
  });
}

// Memory-bound, so the tiles that are read at once are far apart: each is then part of one long sequential read.
inline void multiply_few(const sl_call& call, const float* x, const sl_matrix& weight, float* out) {
  const int64_t groups = groups_of(weight), tiles = ceil_div(weight.rows, kTileRows), apart = ceil_div(tiles, kStreams);
  TokenGroup* tokens = scratch<Use::kRoundedInput, TokenGroup>(call.tokens * groups);
  for (int m = 0; m < call.tokens; ++m) {
    (weight.bits == 8 ? round_groups<8> : round_groups<4>)(x + m * weight.columns, weight, tokens + m * groups);
  }
  const auto dot = weight.bits == 8 ? dot_tiles<8, kStreams> : dot_tiles<4, kStreams>;
  const float unit = weight.low_codes ? kLowRange : 1.0f;
  const float zero = (zero_code_of(weight) - (weight.low_codes ? kLowMiddle : 0.0f)) / unit;
  parallel_for(call, apart, [&](int64_t first) {
    int64_t own[kStreams];
    for (int t = 0; t < kStreams; ++t) {
      own[t] = first + t * apart < tiles ? first + t * apart : first;
      prefetch(weight.scales + own[t] * kTileRows, 0);
    }
    for (int m = 0; m < call.tokens; ++m) {
      Vec sums[kStreams][kTileVecs];
      dot(tokens + m * groups, weight, own, zero, sums);
      for (int i = 0; i < kStreams * kTileVecs; ++i) {
        const int t = i / kTileVecs, v = i % kTileVecs;
        write_outputs(weight, own[t] * kTileRows + v * kLanes, sums[t][v], unit, out + m * weight.rows);
      }
    }
  });
  for (int m = 0; weight.low_codes && m < call.tokens; ++m) {
    refine_likely(call, x + m * weight.columns, weight, out + m * weight.rows);
  }
}

// Unpacks `rows` rows, from `first` on, into a panel of the GEMM.
template <int kBits>
void unpack_panel(const sl_matrix& weight, int64_t first, int rows, float* panel) {
  const int width = ceil_div(rows, kLanes) * kLanes;
  const uint16_t zero = zero_code_of(weight);
  for (int64_t g = 0; g < groups_of(weight); ++g) {
    for (int row = 0; row < width; row += kLanes) {
      const Group group(weight, first + row, g);
      const uint32_t *words = group.codes(), *low = weight.low_codes ? group.low_codes() : nullptr;
      const Words multipliers = __builtin_convertvector(load(group.multiplier()), Words);
      const Halves twice = bit_cast<Halves>(multipliers * 0x10000 | (multipliers & 0xffff));
#pragma GCC unroll 16
      for (int pair = 0; pair < kGroupPairs; ++pair) {
        Halves codes = code_pairs<kBits>(words, pair);
        if (low) codes = codes << kLowBits | code_pairs<kLowBits>(low, pair);
        store(panel + (g * kGroupPairs + pair) * width + row, bit_cast<Vec>((codes - zero) * twice));
      }
    }
  }
}

// The GEMM of gemm.h with its operands swapped: the weights are the panel, and the tokens are broadcast.
inline void multiply_many(const sl_call& call, const float* x, int tokens, const sl_matrix& weight, float* out) {
  const int64_t words = groups_of(weight) * kGroupPairs, stride = words + kLineWords;
  int16_t* rounded = scratch<Use::kRoundedInput, int16_t>(tokens * 2 * stride);
  float steps[kRoundedTokens];
  parallel_for(call, tokens,
               [&](int64_t m) { steps[m] = round_token(x + m * weight.columns, weight, rounded + m * 2 * stride); });
  parallel_for(call, ceil_div(weight.rows, kWideRows), [&](int64_t task) {
    const int64_t first = task * kWideRows, rows = smaller(kWideRows, weight.rows - first);
    float* panels = scratch<Use::kWeights>(kWideRows * words);
    for (int n = 0; n < rows; n += kPanelTokens) {
      const auto unpack = weight.bits == 8 ? unpack_panel<8> : unpack_panel<4>;
      unpack(weight, first + n, smaller(kPanelTokens, rows - n), panels + n * words);
    }
    for (int m = 0; m < tokens; m += kStripNeurons) {
      const char* strip = reinterpret_cast<const char*>(rounded + m * 2 * stride);
      for (int n = 0; n < rows; n += kPanelTokens) {
        auto write = [&](int i, const Ints* sums, int vectors) {
          for (int v = 0; v < vectors; ++v) {
            write_outputs(weight, first + n + v * kLanes, to_floats(sums[v]), steps[m + i],
                          out + (m + i) * weight.rows);
          }
        };
        multiply_panel<int16_t>(panels + n * words, smaller(kPanelTokens, rows - n), strip,
                                smaller(kStripNeurons, tokens - m), words, stride, write);
      }
    }
  });
}

inline void quantized_linear(const sl_call& call, const float* x, const sl_matrix& weight, float* out) {
  if (call.tokens <= kFewTokens) return multiply_few(call, x, weight, out);
  for (int64_t m = 0; m < call.tokens; m += kRoundedTokens) {
    const int tokens = smaller(kRoundedTokens, call.tokens - m);
    multiply_many(call, x + m * weight.columns, tokens, weight, out + m * weight.rows);
  }
}

}  // namespace sl
