// The TwELL packing in the form that CUTLASS's sm_90 kernels expect of an epilogue.
#pragma once

#include <cute/tensor.hpp>
//
#include <cutlass/epilogue/thread/linear_combination.h>

#include "pack.cuh"

namespace sl {

using HopperTile = cute::Shape<cute::Int<kBlockTokens>, cute::Int<SL_TILE>, cute::_64>;
// What CUTLASS builds for that tile: two warp groups of 64 tokens each. The host tests drive the epilogue with it.
using HopperMma =
    decltype(cute::make_tiled_mma(cute::SM90_64x256x16_F32BF16BF16_SS<cute::GMMA::Major::K, cute::GMMA::Major::K>{},
                                  cute::Layout<cute::Shape<cute::_2, cute::_1, cute::_1>>{}));

struct TwellEpilogue {
  // CUTLASS asks for the types of matrices C and D. Neither exists here.
  using ElementC = cutlass::bfloat16_t;
  using ElementD = ElementC;
  using StrideC = cute::Stride<int64_t, cute::_1, int64_t>;
  using StrideD = StrideC;
  using ThreadEpilogueOp = cutlass::epilogue::thread::LinearCombination<ElementD, 1, float, float>;

  using SharedStorage = PackStorage;
  struct Arguments {
    sl_call call;
    sl_twell out;
  };
  using Params = Arguments;

  template <class Problem>
  static Params to_underlying_arguments(const Problem&, const Arguments& arguments, void*) {
    return arguments;
  }
  template <class Problem>
  static size_t get_workspace_size(const Problem&, const Arguments&) {
    return 0;
  }
  template <class... Unused>
  static cutlass::Status initialize_workspace(const Unused&...) {
    return cutlass::Status::kSuccess;
  }
  template <class Problem>
  static bool can_implement(const Problem&, const Arguments&) {
    return true;
  }

  CUTLASS_HOST_DEVICE TwellEpilogue(const Params& params) : params_(params) {}

  template <class Problem, class Coordinate, class Sums, class Residue>
  __device__ __forceinline__ void operator()(Problem, HopperTile, Coordinate block, const Sums& sums, HopperMma mma,
                                             Residue, int thread, char* storage) const {
    static_assert(cute::size(HopperMma{}) == kGateThreads);
    const auto places =
        mma.get_thread_slice(thread).partition_C(cute::make_identity_tensor(cute::take<0, 2>(HopperTile{})));
    const int64_t first_token = int64_t{cute::get<0>(block)} * kBlockTokens;
    pack_block(params_.call, params_.out, first_token, cute::get<1>(block), thread,
               *reinterpret_cast<PackStorage*>(storage), [&](auto visit) {
                 CUTLASS_PRAGMA_UNROLL
                 for (int i = 0; i < cute::size(sums); ++i)
                   visit(cute::get<0>(places(i)), cute::get<1>(places(i)), sums(i));
               });
  }

 private:
  const Params& params_;
};

}  // namespace sl
