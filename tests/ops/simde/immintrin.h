// Stands in for the compiler's header, so that the AVX-512 and VNNI kernels run on any processor through SIMDe.
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

// Older SIMDe lacks this one.
#undef _mm512_cvtepu16_epi32
inline __m512i _mm512_cvtepu16_epi32(__m256i halves) {
  const __m512i low = _mm512_castsi256_si512(_mm256_cvtepu16_epi32(_mm256_castsi256_si128(halves)));
  return _mm512_inserti64x4(low, _mm256_cvtepu16_epi32(_mm256_extracti128_si256(halves, 1)), 1);
}

// AVX-VNNI's spelling of two AVX-512 instructions.
#define _mm256_dpwssd_avx_epi32 simde_mm256_dpwssd_epi32
#define _mm256_dpbusd_avx_epi32 simde_mm256_dpbusd_epi32

// Older SIMDe gives this alias the wrong arguments.
#undef _mm512_madd_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16

// Older SIMDe lacks these two.
#undef _mm512_cvtepi8_epi32
inline __m512i _mm512_cvtepi8_epi32(__m128i bytes) {
  const __m512i low = _mm512_castsi256_si512(_mm256_cvtepi8_epi32(bytes));
  return _mm512_inserti64x4(low, _mm256_cvtepi8_epi32(_mm_srli_si128(bytes, 8)), 1);
}
#undef _mm512_cvtepi32_ps
inline __m512 _mm512_cvtepi32_ps(__m512i ints) {
  int32_t from[16];
  float to[16];
  _mm512_storeu_si512(from, ints);
  for (int i = 0; i < 16; ++i) to[i] = from[i];
  return _mm512_loadu_ps(to);
}
