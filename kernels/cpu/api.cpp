// The C interface of the CPU library: each function casts its pointers to the call's dtype and calls a kernel.
#include "decode.h"
#include "grouped.h"
#include "hybrid.h"

namespace {

// Casts the interface's untyped pointers to T, and keeps their constness.
template <class T>
struct As {
  using Value = T;
  const T* operator()(const void* pointer) const { return static_cast<const T*>(pointer); }
  T* operator()(void* pointer) const { return static_cast<T*>(pointer); }
};

template <class Kernel>
const char* run(const sl_call* call, Kernel kernel) {
  try {
    if (call->dtype == SL_FLOAT32) {
      kernel(As<float>{});
    } else if (call->dtype == SL_BFLOAT16) {
      kernel(As<sl::bf16>{});
    } else {
      return "the CPU kernels take float32 or bfloat16";
    }
  } catch (const std::bad_alloc&) {
    return "out of memory";
  }
  return nullptr;
}

}  // namespace

int64_t sl_output_workspace_bytes(const sl_call*) { return 0; }

int64_t sl_product_workspace_bytes(const sl_call*) { return 0; }

int64_t sl_transpose_workspace_bytes(const sl_call* call) { return sl::transpose_workspace_bytes(*call); }

const char* sl_gate_to_twell(const sl_call* call, int32_t route, const void* x, const void* gate, const sl_twell* out) {
  if (call->bias) return "these GEMMs add no bias";
  if (route == 0) return run(call, [&](auto as) { sl::plain_gate(*call, as(x), as(gate), *out); });
  if (route != 1) return "the CPU library has two gates: 0 is the plain one and 1 the screened";
  if (call->hidden > sl::kMostScreenedHidden) return "the screen takes a hidden size of at most 65,536";
  return run(call, [&](auto as) { sl::screened_gate(*call, as(x), as(gate), *out); });
}

const char* sl_scores_to_twell(const sl_call* call, const void* scores, const sl_twell* out) {
  return run(call, [&](auto as) { sl::scores_to_twell(*call, as(scores), *out); });
}

const char* sl_twell_to_output(const sl_call* call, const sl_twell* twell, const void* x, const void* gate,
                               const void* up, const void* down, void* y, float* row_l1, int32_t* counts,
                               uint8_t* fired, void*) {
  return run(call, [&](auto as) {
    sl::twell_to_output(*call, *twell, as(x), as(gate), as(up), as(down), as(y), row_l1, counts, fired);
  });
}

const char* sl_twell_to_hybrid(const sl_call* call, const sl_twell* twell, const void* x, const void* gate,
                               const sl_hybrid* out, int32_t* fired, int32_t* needed) {
  return run(call, [&](auto as) { sl::twell_to_hybrid(*call, *twell, as(x), as(gate), *out, fired, needed); });
}

const char* sl_dense_to_hybrid(const sl_call* call, const sl_hybrid* pattern, const void* a, const void* weight,
                               void* values, void*) {
  return run(call, [&](auto as) { sl::dense_to_hybrid(*call, *pattern, as(a), as(weight), as(values)); });
}

const char* sl_hybrid_activate(const sl_call* call, const sl_hybrid* pattern, const void* up, void* h, float* row_l1) {
  return run(call, [&](auto as) { sl::hybrid_activate(*call, *pattern, as(up), as(h), row_l1); });
}

const char* sl_hybrid_to_dense(const sl_call* call, const sl_hybrid* pattern, const void* values, const void* weight,
                               const void* values2, const void* weight2, void* out, void*) {
  return run(call, [&](auto as) {
    sl::hybrid_to_dense(*call, *pattern, as(values), as(weight), as(values2), as(weight2), as(out));
  });
}

const char* sl_inject_l1(const sl_call* call, const sl_hybrid* pattern, const void* grad_y, const void* down,
                         const void* up, const float* l1_grad, void* grad, void* grad_up, void* h, void*) {
  return run(call, [&](auto as) {
    sl::inject_l1(*call, *pattern, as(grad_y), as(down), as(up), l1_grad, as(grad), as(grad_up), as(h));
  });
}

const char* sl_hybrid_transpose(const sl_call* call, const sl_hybrid* pattern, const sl_transposed* out,
                                void* workspace) {
  return run(call, [&](auto as) {
    sl::hybrid_transpose<typename decltype(as)::Value>(*call, *pattern, *out, static_cast<int64_t*>(workspace));
  });
}

const char* sl_transposed_to_dense(const sl_call* call, const sl_hybrid* pattern, const sl_transposed* transposed,
                                   const void* values, const void* values2, const void* a, void* out, void* out2) {
  return run(call, [&](auto as) {
    sl::transposed_to_dense(*call, *pattern, *transposed, as(values), as(a), as(out));
    if (values2) sl::transposed_to_dense(*call, *pattern, *transposed, as(values2), as(a), as(out2));
  });
}

const char* sl_grouped_scores(const sl_call* call, const sl_pairs* pairs, const void* x, const void* gate,
                              int32_t stride, float* scores, int32_t* counts, int32_t* fired) {
  return run(call, [&](auto as) {
    sl::grouped_scores(*call, {*call, *pairs}, as(x), as(gate), stride, scores, counts, fired);
  });
}

const char* sl_grouped_forward(const sl_call* call, const sl_pairs* pairs, const float* scores, const void* x,
                               const void* up, const void* down, void* y, float* row_l1, void* values,
                               float* workspace) {
  return run(call, [&](auto as) {
    sl::grouped_forward(*call, {*call, *pairs}, scores, as(x), as(up), as(down), as(y), row_l1, as(values), workspace);
  });
}

const char* sl_grouped_backward(const sl_call* call, const sl_pairs* pairs, const void* values, const void* grad_y,
                                const float* l1_grad, const void* x, const void* gate, const void* up, const void* down,
                                void* grad_x, void* grad_gate, void* grad_up, void* grad_down, float* workspace) {
  return run(call, [&](auto as) {
    sl::grouped_backward(*call, {*call, *pairs}, as(values), as(grad_y), l1_grad, as(x), as(gate), as(up), as(down),
                         as(grad_x), as(grad_gate), as(grad_up), as(grad_down), workspace);
  });
}

const char* sl_quantize(const sl_call* call, const float* weight, const sl_matrix* out) {
  if (out->columns > sl::kMostScreenedHidden) return "quantised weights take rows of at most 65,536 values";
  return run(call, [&](auto) { sl::quantize(*call, weight, *out); });
}

const char* sl_quantized_lookup(const sl_call* call, const int64_t* ids, const sl_matrix* weight, float* out) {
  if (std::any_of(ids, ids + call->tokens, [&](int64_t id) { return id < 0 || id >= weight->rows; })) {
    return "a token id is outside the vocabulary; use the model's own tokenizer";
  }
  return run(call, [&](auto) { sl::look_up(*call, ids, *weight, out); });
}

const char* sl_quantized_linear(const sl_call* call, const float* x, const sl_matrix* weight, float* out) {
  return run(call, [&](auto) { sl::quantized_linear(*call, x, *weight, out); });
}

const char* sl_quantized_scores_to_output(const sl_call* call, float* scores, const float* x, const sl_rows* up,
                                          const sl_rows* down, float* y) {
  return run(call, [&](auto) { sl::quantized_scores_to_output(*call, scores, x, up, *down, y); });
}

const char* sl_fill_cache(const sl_call* call, const float* keys, const float* values, const sl_cache* cache) {
  return run(call, [&](auto) { sl::fill_cache(*call, keys, values, *cache); });
}

const char* sl_decode(const sl_call* call, const sl_layer* layer, const sl_cache* cache, const float* x,
                      const float* cos, const float* sin, int32_t length, float eps, float* out, float* normed) {
  return run(call, [&](auto) { sl::decode(*call, *layer, *cache, x, {cos, sin, length, eps}, out, normed); });
}
