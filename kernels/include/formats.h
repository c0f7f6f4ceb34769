// Values and addresses in the TwELL and hybrid formats, shared by the CPU and CUDA kernels.
#pragma once

#include <math.h>
#include <string.h>

#include "sparse_llm.h"

#ifdef __CUDACC__
#define SL_INLINE __host__ __device__ __forceinline__
#else
#define SL_INLINE inline
#endif

namespace sl {

struct bf16 {
  uint16_t bits;
};

template <class To, class From>
SL_INLINE To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(&to, &from, sizeof(To));
  return to;
}

SL_INLINE float widen(float value) { return value; }
SL_INLINE float widen(int8_t value) { return value; }
SL_INLINE float widen(bf16 value) { return bit_cast<float>(uint32_t{value.bits} << 16); }

template <class T>
SL_INLINE T narrow(float value) {
  if constexpr (sizeof(T) == sizeof(float)) {
    return value;
  } else {
#ifdef __CUDA_ARCH__
    T rounded;
    asm("cvt.rn.bf16.f32 %0, %1;" : "=h"(rounded.bits) : "f"(value));
    return rounded;
#else
    const uint32_t bits = bit_cast<uint32_t>(value);
    // Rounding a NaN's payload up could carry into its sign and give zero.
    return T{static_cast<uint16_t>(value != value ? 0x7fc0 : (bits + 0x7fff + (bits >> 16 & 1)) >> 16)};
#endif
  }
}

// Not `value > 0`: relu passes a NaN on, and a diverged run must not look healthy.
SL_INLINE bool is_active(float value) { return !(value <= 0.0f); }

SL_INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
SL_INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

template <class T>
struct alignas(2 * sizeof(T)) Slot {
  uint16_t index;  // the count in a tile's first slot, a column within the tile in the others
  T value;
};

template <class T>
SL_INLINE Slot<T>* tile_at(const sl_call& call, const sl_twell& twell, int64_t token, int64_t tile) {
  return static_cast<Slot<T>*>(twell.tiles) + (token * ceil_div(call.neurons, SL_TILE) + tile) * twell.slots;
}

// One token's part of a hybrid pattern.
struct HybridRow {
  int64_t start;           // of its values
  int32_t length;          // entries to visit: the count in the ELL part, N in the backup, 0 if it did not fit
  const int32_t* columns;  // null in the backup, where entry i is column i
};

SL_INLINE HybridRow hybrid_row(const sl_call& call, const sl_hybrid& pattern, int64_t token) {
  const int64_t backup = pattern.backup_row[token];
  if (backup < 0) return {token * pattern.width, pattern.counts[token], pattern.columns + token * pattern.width};
  if (backup >= pattern.backup_rows) return {0, 0, nullptr};
  return {call.tokens * pattern.width + backup * call.neurons, static_cast<int32_t>(call.neurons), nullptr};
}

// The functions below are the elementwise steps of the block, at one active position.

SL_INLINE float activation(float gate, bool squared) { return squared ? gate * gate : gate; }

// Returns |h|.
template <class T>
SL_INLINE float activate_at(int64_t at, bool squared, const T* gate, const T* up, T* h) {
  float value = activation(widen(gate[at]), squared);
  if (up) value *= widen(up[at]);
  if (up || squared) h[at] = narrow<T>(value);
  return fabsf(value);
}

SL_INLINE float sign(float value) { return static_cast<float>((value > 0.0f) - (value < 0.0f)); }

// `from_y` must not have been rounded: the L1 term is hundreds of times smaller, and bf16 would lose much of it.
template <class T>
SL_INLINE void inject_l1_at(int64_t at, float from_y, bool squared, const T* gate, const T* up, float l1_grad, T* grad,
                            T* grad_up, T* h) {
  const float g = widen(gate[at]), a = activation(g, squared), u = up ? widen(up[at]) : 1.0f;
  const float d = from_y + l1_grad * sign(g * u);
  grad[at] = narrow<T>(squared ? 2.0f * g * d * u : d * u);
  if (up) grad_up[at] = narrow<T>(d * a);
  if (up || squared) h[at] = narrow<T>(a * u);
}

}  // namespace sl
