#include "fragments.h"

namespace emulator {
namespace {

// For each element of A and of B, where it lies among the warp's offers.
struct Holders {
  int a[16][16] = {}, b[16][8] = {};

  constexpr Holders() {
    constexpr int kValues = sizeof(Offer) / sizeof(sl::bf16);
    for (int lane = 0; lane < 32; ++lane) {
      for (int i = 0; i < 8; ++i) a[mma_a(lane, i).row][mma_a(lane, i).column] = lane * kValues + i;
      for (int i = 0; i < 4; ++i) b[mma_b(lane, i).row][mma_b(lane, i).column] = lane * kValues + 8 + i;
    }
  }
};

}  // namespace

void multiply_fragments(const Offer* offers, int lane, float (&sums)[4]) {
  static constexpr Holders holders;
  const auto* values = reinterpret_cast<const sl::bf16*>(offers);
  for (int i = 0; i < 4; ++i) {
    const Place c = mma_c(lane, i);
    for (int k = 0; k < 16; ++k) {
      sums[i] += sl::widen(values[holders.a[c.row][k]]) * sl::widen(values[holders.b[k][c.column]]);
    }
  }
}

}  // namespace emulator
