// Stands in for gate_hopper.cu. CUTLASS's main loop cannot run on the host, so plain loops fill each thread's
// accumulators where CuTe's WGMMA layout puts them. The epilogue is the real one.
#include "hopper_epilogue.cuh"
//
#include <cute/atom/mma_atom.hpp>

namespace sl {

void gate_hopper(const sl_call& call, const bf16* x, const bf16* gate, const sl_twell& out) {
  const TwellEpilogue::Params params = TwellEpilogue::to_underlying_arguments(0, {call, out}, nullptr);
  // Rounded up as CUTLASS's scheduler may, which leaves some tiles wholly outside the matrix.
  const int rows = ceil_div(call.tokens, 2 * kBlockTokens) * 2, columns = ceil_div(call.neurons, 2 * SL_TILE) * 2;
  emulator::run_grid({2, 1, 1}, kGateThreads, sizeof(PackStorage), [&] {
    const HopperMma mma;
    const auto shape = cute::take<0, 2>(HopperTile{});
    const auto places = mma.get_thread_slice(threadIdx.x).partition_C(cute::make_identity_tensor(shape));
    auto sums = cute::partition_fragment_C(mma, shape);
    for (int work = blockIdx.x; work < rows * columns; work += gridDim.x) {  // persistent blocks
      for (int i = 0; i < cute::size(sums); ++i) {
        const int64_t m = work / columns * kBlockTokens + cute::get<0>(places(i));
        const int64_t n = work % columns * SL_TILE + cute::get<1>(places(i));
        float sum = 0.0f;
        for (int64_t k = 0; k < call.hidden && (m < call.tokens || n < call.neurons); ++k) {  // TMA pads with zeros
          sum += (m < call.tokens ? widen(x[m * call.hidden + k]) : 0.0f) *
                 (n < call.neurons ? widen(gate[n * call.hidden + k]) : 0.0f);
        }
        sums(i) = sum;
      }
      TwellEpilogue{params}(0, HopperTile{}, cute::make_coord(work / columns, work % columns, cute::_, 0), sums, mma, 0,
                            threadIdx.x, emulator::shared_bytes(sizeof(PackStorage)));
    }
  });
}

}  // namespace sl
