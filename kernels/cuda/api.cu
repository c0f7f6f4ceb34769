// The C interface of the CUDA library: it chooses grids and launches. Nothing here allocates or waits.
#include "launch.cuh"
//
#include "gate_mma.cuh"
#include "transpose.cuh"
#include "twell.cuh"

namespace sl {

void gate_hopper(const sl_call& call, const bf16* x, const bf16* gate, const sl_twell& out);

namespace {

const bf16* in(const void* pointer) { return static_cast<const bf16*>(pointer); }
bf16* to(void* pointer) { return static_cast<bf16*>(pointer); }

template <class Launches>
const char* run(const sl_call* call, Launches launches) {
  if (call->dtype != SL_BFLOAT16) return "the CUDA kernels take bfloat16";
  try {
    // This library has a CUDA runtime of its own, which torch has not told of the device.
    check(cudaSetDevice(call->device));
    launches();
  } catch (const Failure& failure) {
    return failure.message;
  }
  return nullptr;
}

// Warps a token. With few tokens, as in decoding, one each would leave most of the GPU idle.
int output_splits(const sl_call& call) {
  const int64_t splits = smaller(16 * multiprocessors(call) / call.tokens, ceil_div(call.neurons, SL_TILE));
  return splits > 1 ? splits : 1;
}

template <class T>
void launch_output(const sl_call& call, const sl_twell& twell, const bf16* x, const bf16* gate, const bf16* up,
                   const bf16* down, Output<T> out, uint8_t* fired, int splits) {
  with_hidden(call, [&](auto hidden) {
    using H = decltype(hidden);
    launch(up ? twell_to_output_kernel<H, true, T> : twell_to_output_kernel<H, false, T>,
           dim3(call.tokens, ceil_div(call.hidden, H::kChunks * kChunk), splits), kWarp, 0, call, twell, x, gate, up,
           down, out, fired);
  });
}

}  // namespace
}  // namespace sl

using namespace sl;

int64_t sl_output_workspace_bytes(const sl_call* call) {
  int64_t splits = 1;
  run(call, [&] { splits = output_splits(*call); });  // the kernel itself reports a failure
  return splits == 1 ? 0 : call->tokens * splits * (call->hidden + 2) * sizeof(float);
}

int64_t sl_transpose_workspace_bytes(const sl_call* call) {
  return call->neurons * bitmap_words(*call) * sizeof(uint32_t);
}

// Route 0 is mma.sync, and route 1 WGMMA.
const char* sl_gate_to_twell(const sl_call* call, int32_t route, const void* x, const void* gate, const sl_twell* out) {
  if (call->hidden % kLaneValues) return "this GEMM needs a hidden size that is a multiple of 8";
#ifdef SL_HOPPER
  if (route == 1) return run(call, [&] { gate_hopper(*call, in(x), in(gate), *out); });
#endif
  if (route != 0) return "this GEMM is not in the library";
  return run(call, [&] {
    const int64_t blocks = ceil_div(call->tokens, kBlockTokens) * ceil_div(call->neurons, SL_TILE);
    launch(gate_mma_kernel, dim3(blocks), kGateThreads, sizeof(GateStorage), *call, in(x), in(gate), *out);
  });
}

const char* sl_scores_to_twell(const sl_call* call, const void* scores, const sl_twell* out) {
  return run(call, [&] {
    const int64_t blocks = ceil_div(call->tokens * ceil_div(call->neurons, SL_TILE), kPackWarps);
    launch(scores_to_twell_kernel, dim3(blocks), kPackWarps * kWarp, 0, *call, in(scores), *out);
  });
}

const char* sl_twell_to_output(const sl_call* call, const sl_twell* twell, const void* x, const void* gate,
                               const void* up, const void* down, void* y, float* row_l1, int32_t* counts,
                               uint8_t* fired, void* workspace) {
  return run(call, [&] {
    const Output<bf16> out = {to(y), row_l1, counts};
    const int splits = output_splits(*call);
    if (splits == 1) return launch_output(*call, *twell, in(x), in(gate), in(up), in(down), out, fired, 1);
    const int64_t rows = call->tokens * splits;
    float* sums = static_cast<float*>(workspace);
    float* l1 = sums + rows * call->hidden;
    const Output<float> parts = {sums, l1, reinterpret_cast<int32_t*>(l1 + rows)};
    launch_output(*call, *twell, in(x), in(gate), in(up), in(down), parts, fired, splits);
    launch(join_output_kernel, dim3(call->tokens, ceil_div(call->hidden, kJoinThreads)), kJoinThreads, 0, *call, parts,
           splits, out);
  });
}

const char* sl_twell_to_hybrid(const sl_call* call, const sl_twell* twell, const void* x, const void* gate,
                               const sl_hybrid* out, uint8_t* fired, int32_t* needed) {
  return run(call, [&] {
    launch(count_rows_kernel, dim3(call->tokens), kWarp, 0, *call, *twell, *out);
    launch(assign_backup_kernel, dim3(1), kScanThreads, sizeof(ScanStorage), *call, *out, needed);
    // Not specialised: only an overflowed tile reads whole rows, and registers for them would cost every token.
    launch(call->hidden % kLaneValues ? fill_hybrid_kernel<Hidden<0, false>> : fill_hybrid_kernel<Hidden<0>>,
           dim3(call->tokens), kWarp, 0, *call, *twell, in(x), in(gate), *out, fired);
  });
}

const char* sl_dense_to_hybrid(const sl_call* call, const sl_hybrid* pattern, const void* a, const void* weight,
                               void* values) {
  return run(call, [&] {
    with_hidden(*call, [&](auto hidden) {
      launch(dense_to_hybrid_kernel<decltype(hidden)>, dim3(call->tokens, 4), kWarp, 0, *call, *pattern, in(a),
             in(weight), to(values));
    });
  });
}

const char* sl_hybrid_activate(const sl_call* call, const sl_hybrid* pattern, const void* up, void* h, float* row_l1) {
  return run(call, [&] {
    launch(hybrid_activate_kernel, dim3(call->tokens), kWarp, 0, *call, *pattern, in(up), to(h), row_l1);
  });
}

const char* sl_hybrid_to_dense(const sl_call* call, const sl_hybrid* pattern, const void* values, const void* weight,
                               const void* values2, const void* weight2, void* out) {
  return run(call, [&] {
    with_hidden(*call, [&](auto hidden) {
      launch(hybrid_to_dense_kernel<decltype(hidden)>, dim3(call->tokens, ceil_div(call->hidden, kGatherColumns)),
             kWarp, 0, *call, *pattern, in(values), in(weight), in(values2), in(weight2), to(out));
    });
  });
}

const char* sl_inject_l1(const sl_call* call, const sl_hybrid* pattern, const void* grad_y, const void* down,
                         const void* up, const float* l1_grad, void* grad, void* grad_up, void* h) {
  return run(call, [&] {
    with_hidden(*call, [&](auto hidden) {
      launch(inject_l1_kernel<decltype(hidden)>, dim3(call->tokens, 4), kWarp, 0, *call, *pattern, in(grad_y), in(down),
             in(up), l1_grad, to(grad), to(grad_up), to(h));
    });
  });
}

const char* sl_hybrid_transpose(const sl_call* call, const sl_hybrid* pattern, const sl_transposed* out,
                                void* workspace) {
  return run(call, [&] {
    uint32_t* bitmap = static_cast<uint32_t*>(workspace);
    check(cudaMemsetAsync(bitmap, 0, sl_transpose_workspace_bytes(call), stream_of(*call)));
    launch(mark_tokens_kernel, dim3(call->tokens), kWarp, 0, *call, *pattern, bitmap);
    launch(count_tokens_kernel, dim3(call->neurons), kWarp, 0, *call, bitmap, out->offsets);
    launch(offsets_kernel, dim3(1), kScanThreads, sizeof(ScanStorage), *call, out->offsets);
    launch(list_tokens_kernel, dim3(call->neurons), kWarp, 0, *call, bitmap, *out);
    launch(find_places_kernel, dim3(call->neurons), kNeuronWarps * kWarp, 0, *call, *pattern, *out);
  });
}

const char* sl_transposed_to_dense(const sl_call* call, const sl_hybrid* pattern, const sl_transposed* transposed,
                                   const void* values, const void* a, void* out) {
  return run(call, [&] {
    with_hidden(*call, [&](auto hidden) {
      launch(transposed_to_dense_kernel<decltype(hidden)>, dim3(call->neurons, ceil_div(call->hidden, kGatherColumns)),
             kNeuronWarps * kWarp, sizeof(NeuronStorage), *call, *pattern, *transposed, in(values), in(a), to(out));
    });
  });
}
