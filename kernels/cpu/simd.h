// The few vector operations that the kernels need, and the GEMM's register tile, for each instruction set.
#pragma once

#include <type_traits>

#include "formats.h"

#if defined(SL_AVX512) || defined(SL_AVX2)
#include <immintrin.h>
#endif

namespace sl {

#if defined(SL_AVX512)

using Vec = __m512;
constexpr int kLanes = 16, kStripNeurons = 6, kPanelVecs = 4;  // 24 sums in 32 registers

inline Vec splat(float value) { return _mm512_set1_ps(value); }
inline Vec fma(Vec a, Vec b, Vec c) { return _mm512_fmadd_ps(a, b, c); }
inline Vec load(const float* from) { return _mm512_loadu_ps(from); }
inline Vec load(const bf16* from) {
  const __m256i halves = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(from));
  return _mm512_castsi512_ps(_mm512_slli_epi32(_mm512_cvtepu16_epi32(halves), 16));
}
inline Vec load(const int8_t* from) {
  return _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
}
inline uint32_t active_lanes(Vec v) { return _mm512_cmp_ps_mask(v, _mm512_setzero_ps(), _CMP_NLE_UQ); }
using Ints = __m512i;
inline Ints splat(int32_t value) { return _mm512_set1_epi32(value); }
inline Ints load_pairs(const int8_t* from) {
  return _mm512_cvtepi8_epi16(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from)));
}
inline uint32_t lanes_above(Ints v, int32_t limit) { return _mm512_cmpgt_epi32_mask(v, splat(limit)); }
#if defined(SL_VNNI)
inline Ints multiply_pairs(Ints a, Ints b, Ints sums) { return _mm512_dpwssd_epi32(sums, a, b); }
inline Ints multiply_quads(Ints a, Ints b, Ints sums) { return _mm512_dpbusd_epi32(sums, a, b); }
#else
inline Ints multiply_quads(Ints a, Ints b, Ints sums) { return _mm512_add_epi16(sums, _mm512_maddubs_epi16(a, b)); }
inline Ints multiply_pairs(Ints a, Ints b, Ints sums) { return _mm512_add_epi32(sums, _mm512_madd_epi16(a, b)); }
#endif

#elif defined(SL_AVX2)

using Vec = __m256;
constexpr int kLanes = 8, kStripNeurons = 6, kPanelVecs = 2;  // 12 sums in 16 registers

inline Vec splat(float value) { return _mm256_set1_ps(value); }
inline Vec fma(Vec a, Vec b, Vec c) { return _mm256_fmadd_ps(a, b, c); }
inline Vec load(const float* from) { return _mm256_loadu_ps(from); }
inline Vec load(const bf16* from) {
  const __m128i halves = _mm_loadu_si128(reinterpret_cast<const __m128i*>(from));
  return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_cvtepu16_epi32(halves), 16));
}
inline Vec load(const int8_t* from) {
  return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(from))));
}
inline uint32_t active_lanes(Vec v) { return _mm256_movemask_ps(_mm256_cmp_ps(v, _mm256_setzero_ps(), _CMP_NLE_UQ)); }
using Ints = __m256i;
inline Ints splat(int32_t value) { return _mm256_set1_epi32(value); }
inline Ints load_pairs(const int8_t* from) {
  return _mm256_cvtepi8_epi16(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from)));
}
inline uint32_t lanes_above(Ints v, int32_t limit) {
  return _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpgt_epi32(v, splat(limit))));
}
#if defined(SL_VNNI)
inline Ints multiply_pairs(Ints a, Ints b, Ints sums) { return _mm256_dpwssd_avx_epi32(sums, a, b); }
inline Ints multiply_quads(Ints a, Ints b, Ints sums) { return _mm256_dpbusd_avx_epi32(sums, a, b); }
#else
inline Ints multiply_quads(Ints a, Ints b, Ints sums) { return _mm256_add_epi16(sums, _mm256_maddubs_epi16(a, b)); }
inline Ints multiply_pairs(Ints a, Ints b, Ints sums) {
#if defined(__AVX2__)
  // Without the asm, the compiler regroups these sums and copies them between registers.
  asm("vpaddd %1, %0, %0" : "+x"(sums) : "x"(_mm256_madd_epi16(a, b)));
  return sums;
#else
  return _mm256_add_epi32(sums, _mm256_madd_epi16(a, b));
#endif
}
#endif

#else

// The compiler's own vectors, which become NEON on ARM and SSE2 on x86.
using Vec = float __attribute__((vector_size(16)));
constexpr int kLanes = 4, kStripNeurons = 6, kPanelVecs = 2;

inline Vec splat(float value) { return Vec{value, value, value, value}; }
inline Vec fma(Vec a, Vec b, Vec c) { return a * b + c; }
inline Vec load(const float* from) {
  Vec v;
  memcpy(&v, from, sizeof(v));
  return v;
}
inline Vec load(const bf16* from) {
  uint16_t halves __attribute__((vector_size(8)));
  using Words = uint32_t __attribute__((vector_size(16)));
  memcpy(&halves, from, sizeof(halves));
  return bit_cast<Vec>(__builtin_convertvector(halves, Words) << 16);
}
inline Vec load(const int8_t* from) {
  int8_t bytes __attribute__((vector_size(4)));
  memcpy(&bytes, from, sizeof(bytes));
  return __builtin_convertvector(bytes, Vec);
}
inline uint32_t active_lanes(Vec v) {
  return is_active(v[0]) | is_active(v[1]) << 1 | is_active(v[2]) << 2 | is_active(v[3]) << 3;
}
using Ints = int32_t __attribute__((vector_size(16)));
inline Ints splat(int32_t value) { return Ints{value, value, value, value}; }
using Shorts = int16_t __attribute__((vector_size(16)));
inline Ints load_pairs(const int8_t* from) {
  int8_t bytes __attribute__((vector_size(8)));
  memcpy(&bytes, from, sizeof(bytes));
  return bit_cast<Ints>(__builtin_convertvector(bytes, Shorts));
}
inline uint32_t lanes_above(Ints v, int32_t limit) {
  return (v[0] > limit) | (v[1] > limit) << 1 | (v[2] > limit) << 2 | (v[3] > limit) << 3;
}
inline Ints multiply_pairs(Ints a, Ints b, Ints sums) {
  auto low = [](Ints v) { return ((v & 0xffff) ^ 0x8000) - 0x8000; };
  return sums + low(a) * low(b) + (a >> 16) * (b >> 16);
}
inline Ints multiply_quads(Ints a, Ints b, Ints sums) {
  const Shorts left = bit_cast<Shorts>(a), right = bit_cast<Shorts>(b), low = ((right & 0xff) ^ 0x80) - 0x80;
  return bit_cast<Ints>(bit_cast<Shorts>(sums) + (left & 0xff) * low + (left >> 8) * (right >> 8));
}

#endif

// In int16, and in bf16 with AVX-512 BF16, a lane of the GEMM's operands holds two neighbours along K, and one
// instruction multiplies both.
template <class T>
constexpr bool kRounded = std::is_same_v<T, int16_t>;
template <class T>
using Sums = decltype(splat(std::conditional_t<kRounded<T>, int32_t, float>{}));
#if defined(SL_AVX512_BF16)
template <class T>
constexpr bool kPaired = sizeof(T) == 2;
#else
template <class T>
constexpr bool kPaired = kRounded<T>;
#endif

// sums + lanes * (the four bytes at `word`, in every lane)
template <class T>
inline Sums<T> multiply_add(Vec lanes, const char* word, Sums<T> sums) {
  std::conditional_t<kPaired<T>, int32_t, float> value;
  memcpy(&value, word, sizeof(value));
  if constexpr (kRounded<T>) {
    return multiply_pairs(bit_cast<Ints>(lanes), splat(value), sums);
#if defined(SL_AVX512_BF16)
  } else if constexpr (kPaired<T>) {
    return _mm512_dpbf16_ps(sums, bit_cast<__m512bh>(lanes), bit_cast<__m512bh>(splat(value)));
#endif
  } else {
    return fma(lanes, splat(value), sums);
  }
}

// Asks for the cache line `bytes` after `from`, which may lie outside the array: a prefetch never faults.
inline void prefetch(const void* from, int64_t bytes) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(from) + bytes));
}

inline void store(float* to, Vec v) { memcpy(to, &v, sizeof(v)); }

// These two touch no more than `count` values, at least one. The other lanes load as zeros.
template <class T>
inline Vec load_first(const T* from, int64_t count) {
  if (__builtin_expect(count >= kLanes, 1)) return load(from);
#if defined(__AVX512BW__) && defined(SL_AVX512)
  if constexpr (sizeof(T) == sizeof(float)) return _mm512_maskz_loadu_ps((1u << count) - 1, from);
  const __m256i halves = _mm256_maskz_loadu_epi16((1u << count) - 1, from);
  return _mm512_castsi512_ps(_mm512_slli_epi32(_mm512_cvtepu16_epi32(halves), 16));
#else
  Vec v = {};
  for (int i = 0; i < count; ++i) v[i] = widen(from[i]);
  return v;
#endif
}
inline void store_first(float* to, Vec v, int64_t count) {
  if (__builtin_expect(count >= kLanes, 1)) return store(to, v);
#if defined(__AVX512BW__) && defined(SL_AVX512)
  _mm512_mask_storeu_ps(to, (1u << count) - 1, v);
#else
  for (int i = 0; i < count; ++i) to[i] = v[i];
#endif
}

// The same register as lanes of int32 and of uint16, for the compiler's own operators.
using Words = int32_t __attribute__((vector_size(sizeof(Vec))));
using Halves = uint16_t __attribute__((vector_size(sizeof(Vec))));

inline Vec to_floats(Ints v) { return __builtin_convertvector(bit_cast<Words>(v), Vec); }

// multiply_quads multiplies the bytes of a, from 0 to 15, by the signed ones of b. Without VNNI it keeps two sums of 16
// bits in each lane, which hold eight calls.
inline Ints quad_totals(Ints sums) {
#if defined(SL_VNNI)
  return sums;
#else
  return multiply_pairs(sums, splat(0x10001), Ints{});
#endif
}

// Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
constexpr float kRounder = 0x1.8p23f;
inline Vec nearest(Vec v) { return v + splat(kRounder) - splat(kRounder); }

// e^v for v <= 0, to 4e-6. It stops falling at e^-40, since denormal numbers are slow.
inline Vec exp_lanes(Vec v) {
  const Vec powers = (v < splat(-40.0f) ? splat(-40.0f) : v) * splat(1.44269504f), whole = nearest(powers);
  const Vec rest = (powers - whole) * splat(0.69314718f);
  Vec series = splat(1 / 120.0f);
  for (float term : {1 / 24.0f, 1 / 6.0f, 0.5f, 1.0f, 1.0f}) series = fma(series, rest, splat(term));
  return series * bit_cast<Vec>((bit_cast<Words>(whole + splat(kRounder + 127)) & 0xff) << 23);
}

inline float sum_lanes(Vec v) {
  using Quad = float __attribute__((vector_size(16)));
  Quad quads[kLanes / 4];
  memcpy(quads, &v, sizeof(v));
  for (int i = 1; i < kLanes / 4; ++i) quads[0] += quads[i];
  return (quads[0][0] + quads[0][2]) + (quads[0][1] + quads[0][3]);
}

}  // namespace sl
