// Rounds weights into an sl_matrix, and reads its rows back.
#pragma once

#include "quantized_api.h"
#include "screen.h"

namespace sl {

constexpr int kTileRows = 16, kGroupColumns = 32, kGroupPairs = kGroupColumns / 2, kLowBits = 2;
constexpr int kMostMultiplier = 127;
// A 4-bit group tries these steps, relative to the one that puts its peak on the last code. Wider ones take the first.
constexpr float kSteps[] = {1.0f, 0.84f, 0.88f, 0.91f, 0.94f, 0.97f, 1.03f, 1.06f, 1.09f, 1.13f, 1.17f};

inline int64_t groups_of(const sl_matrix& weight) { return ceil_div(weight.columns, kGroupColumns); }
inline int low_bits_of(const sl_matrix& weight) { return weight.low_codes ? kLowBits : 0; }
inline int zero_code_of(const sl_matrix& weight) { return 1 << (weight.bits + low_bits_of(weight) - 1); }

// Where one group of one row is stored.
class Group {
 public:
  Group(const sl_matrix& weight, int64_t row, int64_t group)
      : weight_(weight), block_(row / kTileRows * groups_of(weight) + group), lane_(row % kTileRows) {}

  int8_t* multiplier() const { return weight_.multipliers + block_ * kTileRows + lane_; }
  uint32_t* codes() const { return weight_.codes + block_ * weight_.bits * kTileRows + lane_; }
  uint32_t* low_codes() const { return weight_.low_codes + block_ * kLowBits * kTileRows + lane_; }

 private:
  const sl_matrix& weight_;
  int64_t block_, lane_;
};

// Writes bits `shift` and up of a group's codes.
template <int kBits>
void pack_codes(const uint32_t* codes, int shift, uint32_t* words) {
  for (int word = 0; word < kBits; ++word, codes += 32 / kBits) {
    uint32_t packed = 0;
    for (int i = 0; i < 32 / kBits; ++i) packed |= (codes[i] >> shift) % (1 << kBits) << (i / 2 * kBits + i % 2 * 16);
    words[word * kTileRows] = packed;
  }
}

inline int read_code(const uint32_t* words, int bits, int column) {
  const int pair = column / 2 * bits;
  return words[pair / 16 * kTileRows] >> (pair % 16 + column % 2 * 16) & ((1 << bits) - 1);
}

// The codes, less the zero code, that are nearest to values / step. NaN gets the lowest.
inline Vec nearest_levels(Vec values, float step, int zero) {
  const Vec lowest = splat(float(-zero)), highest = splat(zero - 1.0f), levels = values * splat(1.0f / step);
  return nearest(levels > lowest ? (levels < highest ? levels : highest) : lowest);
}

// The multiplier with the least squared error. Its sign puts the group's peak on the side that has one more code.
inline float best_multiplier(const float* values, int zero) {
  const float peak = *std::max_element(values, values + kGroupColumns, [](float a, float b) { return a * a < b * b; });
  float best = 1.0f, least = INFINITY;
  for (int i = 0; i < (zero == 8 ? std::size(kSteps) : 1); ++i) {
    const float size = std::clamp<float>(std::ceil(std::abs(peak) / zero * kSteps[i]), 1, kMostMultiplier);
    const float step = std::copysign(size, -peak);
    Vec squares = {};
    for (int k = 0; k < kGroupColumns; k += kLanes) {
      const Vec error = nearest_levels(load(values + k), step, zero) * splat(step) - load(values + k);
      squares = fma(error, error, squares);
    }
    if (sum_lanes(squares) < least) least = sum_lanes(squares), best = step;
  }
  return best;
}

// Stores a row that is in units of its scale, and returns the squared norm of what it stored.
inline float store_row(const float* values, const sl_matrix& out, int64_t row) {
  const int zero = zero_code_of(out);
  Vec squares = {};
  for (int64_t g = 0; g < groups_of(out); ++g, values += kGroupColumns) {
    const Group group(out, row, g);
    const float step = *group.multiplier() = best_multiplier(values, zero);
    uint32_t codes[kGroupColumns];
    for (int k = 0; k < kGroupColumns; k += kLanes) {
      const Vec levels = nearest_levels(load(values + k), step, zero);
      squares = fma(levels * levels, splat(step * step), squares);
      const Words whole = __builtin_convertvector(levels, Words) + zero;
      memcpy(codes + k, &whole, sizeof(whole));
    }
    out.bits == 8 ? pack_codes<8>(codes, 0, group.codes()) : pack_codes<4>(codes, low_bits_of(out), group.codes());
    if (out.low_codes) pack_codes<kLowBits>(codes, 0, group.low_codes());
  }
  return sum_lanes(squares);
}

// The scale is the smallest at which the multipliers fit in int8, and the row's integers stay within the norm bound of
// screen.h. A weight that is not finite makes it NaN, which shows in the output.
inline void quantize_row(const float* weights, const sl_matrix& out, int64_t row) {
  const int64_t size = out.columns, padded = groups_of(out) * kGroupColumns;
  const float peak = largest_magnitude(weights, size);
  if (!(peak >= 0x1p-100f && peak < INFINITY)) {
    out.scales[row] = peak < 1.0f ? 0.0f : NAN;
    return;
  }
  float *values = scratch<Use::kInput>(padded), squares;
  std::fill(values + size, values + padded, 0.0f);
  for (int64_t k = 0; k < size; ++k) values[k] = weights[k] * (1.0f / peak);
  dot_rows<float>(values, &values, 1, size, &squares);
  float units = std::min(0.97f * kNorm / std::sqrt(squares), zero_code_of(out) * kMostMultiplier / kSteps[10]);
  for (;; units *= 0.9f) {
    for (int64_t k = 0; k < size; ++k) values[k] = weights[k] * (units / peak);
    if (store_row(values, out, row) <= kNorm * kNorm) break;
  }
  out.scales[row] = peak / units;
}

inline void quantize(const sl_call& call, const float* weight, const sl_matrix& out) {
  parallel_for(call, ceil_div(out.rows, kTileRows), [&](int64_t tile) {
    for (int64_t row = tile * kTileRows; row < smaller((tile + 1) * kTileRows, out.rows); ++row) {
      quantize_row(weight + row * out.columns, out, row);
    }
  });
}

inline void look_up(const sl_call& call, const int64_t* ids, const sl_matrix& weight, float* out) {
  parallel_for(call, call.tokens, [&](int64_t token) {
    for (int64_t first = 0; first < weight.columns; first += kGroupColumns) {
      const Group group(weight, ids[token], first / kGroupColumns);
      const float step = *group.multiplier() * weight.scales[ids[token]];
      for (int k = 0; k < smaller(kGroupColumns, weight.columns - first); ++k) {
        int code = read_code(group.codes(), weight.bits, k);
        if (weight.low_codes) code = code << kLowBits | read_code(group.low_codes(), kLowBits, k);
        out[token * weight.columns + first + k] = (code - zero_code_of(weight)) * step;
      }
    }
  });
}

}  // namespace sl
