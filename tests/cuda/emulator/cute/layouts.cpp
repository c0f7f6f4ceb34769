// Prints how many of the emulator's fragment places were compared with CuTe's layouts, and how many differ.
#include <cstdio>
#include <cute/tensor.hpp>
//
#include <cute/atom/copy_atom.hpp>
#include <cute/atom/mma_atom.hpp>

#include "fragments.h"

int main() {
  using Mma = cute::MMA_Traits<cute::SM80_16x8x16_F32BF16BF16F32_TN>;
  using Load = cute::Copy_Traits<cute::SM75_U32x4_LDSM_N>;
  using Transposed = cute::Copy_Traits<cute::SM75_U16x8_LDSM_T>;
  using namespace emulator;
  int compared = 0, different = 0;
  auto compare = [&](int ours, int theirs) { ++compared, different += ours != theirs; };
  for (int lane = 0; lane < 32; ++lane) {
    // CuTe numbers A by (m, k), B by (n, k) and C by (m, n), the first running fastest. Copies count in bits.
    for (int i = 0; i < 8; ++i) {
      compare(mma_a(lane, i).row + 16 * mma_a(lane, i).column, Mma::ALayout{}(lane, i));
      const Place source = ldmatrix_source(lane, i);
      compare(Load::SrcLayout{}(source.row, 16 * source.column), Load::DstLayout{}(lane, 16 * i));
      const Place across = ldmatrix_trans_source(lane, i);
      compare(Transposed::SrcLayout{}(across.row, 16 * across.column), Transposed::DstLayout{}(lane, 16 * i));
    }
    for (int i = 0; i < 4; ++i) {
      compare(mma_b(lane, i).column + 8 * mma_b(lane, i).row, Mma::BLayout{}(lane, i));
      compare(mma_c(lane, i).row + 16 * mma_c(lane, i).column, Mma::CLayout{}(lane, i));
    }
  }
  printf("%d %d\n", compared, different);
}
