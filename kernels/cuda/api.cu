// The C interface of the CUDA library: it chooses grids and launches kernels. Nothing here allocates or synchronises.
#include "launch.cuh"
//
#include "gate_mma.cuh"
#include "sequences.cuh"
#include "transpose.cuh"

namespace sl {

void gate_hopper(const sl_call& call, const bf16* x, const bf16* gate, const sl_twell& out);

namespace {

template <class Launches>
const char* run(const sl_call* call, Launches launches) {
  if (call->dtype != SL_BFLOAT16) return "the CUDA kernels take bfloat16";
  try {
    // This library links its own CUDA runtime, which does not know torch's current device.
    check(cudaSetDevice(call->device));
    launches();
  } catch (const Failure& failure) {
    return failure.message;
  }
  return nullptr;
}

}  // namespace
}  // namespace sl

using namespace sl;

int64_t sl_output_workspace_bytes(const sl_call* call) {
  if (call->tokens > kDecodingTokens) return InferenceLayout(*call).bytes;
  return call->tokens * ceil_div(call->neurons, SL_TILE) * (call->hidden + 2) * sizeof(float);
}

int64_t sl_product_workspace_bytes(const sl_call* call) { return call->tokens * most_hot(*call) * sizeof(float); }

int64_t sl_transpose_workspace_bytes(const sl_call* call) {
  return call->neurons * bitmap_words(*call) * sizeof(uint32_t);
}

// `route` selects the GEMM: 0 is mma.sync, and 1 is WGMMA.
const char* sl_gate_to_twell(const sl_call* call, int32_t route, const void* x, const void* gate, const sl_twell* out) {
  if (call->bias) return "these GEMMs add no bias";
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
    (call->tokens > kDecodingTokens ? infer : decode)(*call, *twell, in(x), in(gate), in(up), in(down),
                                                      {to(y), row_l1, counts}, fired, workspace);
  });
}

const char* sl_twell_to_hybrid(const sl_call* call, const sl_twell* twell, const void* x, const void* gate,
                               const sl_hybrid* out, int32_t* fired, int32_t* needed) {
  return run(call, [&] {
    twell_to_ell(*call, *twell, *out, fired, needed);
    backup_of(*call, *out)
        .products(*call, in(x), in(gate),
                  FillGate<int32_t>{to(out->gate) + backup_start(*call, *out), in(call->bias), fired});
  });
}

const char* sl_dense_to_hybrid(const sl_call* call, const sl_hybrid* pattern, const void* a, const void* weight,
                               void* values, void* workspace) {
  return run(call, [&] { products(*call, *pattern, in(a), in(weight), workspace, Keep{to(values)}); });
}

const char* sl_hybrid_activate(const sl_call* call, const sl_hybrid* pattern, const void* up, void* h, float* row_l1) {
  return run(call, [&] {
    launch(ell_activate_kernel, dim3(call->tokens), kWarp, 0, *call, *pattern, in(up), to(h), row_l1);
    activate_backup(*call, backup_of(*call, *pattern), backup_start(*call, *pattern), in(pattern->gate), in(up), to(h),
                    row_l1);
  });
}

const char* sl_hybrid_to_dense(const sl_call* call, const sl_hybrid* pattern, const void* values, const void* weight,
                               const void* values2, const void* weight2, void* out, void* workspace) {
  return run(call, [&] {
    ell_sums(*call, *pattern, in(values), in(weight), in(values2), in(weight2), to(out), workspace);
    backup_of(*call, *pattern)
        .sums(*call, in_backup(*call, *pattern, values), in(weight), in_backup(*call, *pattern, values2), in(weight2),
              to(out));
  });
}

const char* sl_inject_l1(const sl_call* call, const sl_hybrid* pattern, const void* grad_y, const void* down,
                         const void* up, const float* l1_grad, void* grad, void* grad_up, void* h, void* workspace) {
  return run(call, [&] {
    products(*call, *pattern, in(grad_y), in(down), workspace,
             InjectL1{call->squared != 0, in(pattern->gate), in(up), l1_grad, to(grad), to(grad_up), to(h)});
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
                                   const void* values, const void* values2, const void* a, void* out, void* out2) {
  return run(call, [&] {
    const Backup backup = backup_of(*call, *pattern);
    backup.by_neuron(*call, in_backup(*call, *pattern, values), in(a), to(out));
    if (values2) backup.by_neuron(*call, in_backup(*call, *pattern, values2), in(a), to(out2));
    with_hidden(*call, [&](auto hidden) {
      launch(neuron_sums_kernel<decltype(hidden)>, dim3(call->neurons, ceil_div(call->hidden, kGatherColumns)),
             kNeuronWarps * kWarp, sizeof(NeuronStorage), *call, *pattern, *transposed, in(values), in(values2), in(a),
             to(out), to(out2));
    });
  });
}
