// The gate GEMM for sm_90a: CUTLASS's persistent, warp-specialised TMA and WGMMA main loop with our epilogue.
#include "hopper_epilogue.cuh"
//
#include <cutlass/epilogue/collective/collective_builder.hpp>
#include <cutlass/gemm/collective/collective_builder.hpp>
#include <cutlass/gemm/kernel/gemm_universal.hpp>
//
#include <cutlass/gemm/device/gemm_universal_adapter.h>

#include "launch.cuh"

namespace sl {
namespace {

using Element = cutlass::bfloat16_t;
using Cluster = cute::Shape<cute::_2, cute::_1, cute::_1>;  // two blocks share each load of the weights
using Epilogue = cutlass::epilogue::collective::detail::Sm90TmaWarpSpecializedAdapter<TwellEpilogue>;
using Mainloop =
    cutlass::gemm::collective::CollectiveBuilder<cutlass::arch::Sm90, cutlass::arch::OpClassTensorOp, Element,
                                                 cutlass::layout::RowMajor, 8, Element, cutlass::layout::ColumnMajor, 8,
                                                 float, HopperTile, Cluster,
                                                 cutlass::gemm::collective::StageCountAutoCarveout<sizeof(PackStorage)>,
                                                 cutlass::gemm::KernelTmaWarpSpecializedCooperative>::CollectiveOp;
using Kernel = cutlass::gemm::kernel::GemmUniversal<cute::Shape<int, int, int, int>, Mainloop, Epilogue>;
using Gemm = cutlass::gemm::device::GemmUniversalAdapter<Kernel>;

static_assert(kPackBarrier == static_cast<int>(cutlass::arch::ReservedNamedBarriers::EpilogueBarrier));
static_assert(Kernel::SharedStorageSize <= 227 * 1024);

void check(cutlass::Status status) {
  if (status != cutlass::Status::kSuccess) throw Failure{cutlassGetStatusString(status)};
}

}  // namespace

void gate_hopper(const sl_call& call, const bf16* x, const bf16* gate, const sl_twell& out) {
  Gemm::Arguments arguments = {};
  arguments.mode = cutlass::gemm::GemmUniversalMode::kGemm;
  arguments.problem_shape = cute::make_shape(int(call.tokens), int(call.neurons), int(call.hidden), 1);
  arguments.mainloop.ptr_A = reinterpret_cast<const Element*>(x);
  arguments.mainloop.ptr_B = reinterpret_cast<const Element*>(gate);
  arguments.mainloop.dA = arguments.mainloop.dB = cute::make_stride(call.hidden, cute::_1{}, int64_t{0});
  arguments.epilogue = {call, out};
  arguments.hw_info.device_id = call.device;
  arguments.hw_info.sm_count = multiprocessors(call);
  check(Gemm::can_implement(arguments));
  if (Gemm::get_workspace_size(arguments) != 0) throw Failure{"this version of CUTLASS wants a workspace"};
  check(Gemm().run(arguments, nullptr, stream_of(call)));
}

}  // namespace sl
