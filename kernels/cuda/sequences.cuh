// The sequences of kernel launches behind the C interface.
#pragma once

#include "hybrid.cuh"
#include "twell.cuh"

namespace sl {
namespace {

const bf16* in(const void* pointer) { return static_cast<const bf16*>(pointer); }
bf16* to(void* pointer) { return static_cast<bf16*>(pointer); }

// A per-token product has three parts: the hot neurons, the rest of the ELL rows, and then (by the caller) the backup.
template <class Done>
void ell_products(const sl_call& call, const sl_hybrid& pattern, const bf16* a, const bf16* weight, void* workspace,
                  Done done) {
  float* hot = static_cast<float*>(workspace);
  hot_products(call, Lists(call, pattern), a, weight, hot);
  with_hidden(call, [&](auto hidden) {
    launch(ell_products_kernel<decltype(hidden), Done>, dim3(call.tokens, 4), kWarp, 0, call, pattern, a, weight, hot,
           done);
  });
}

void ell_sums(const sl_call& call, const sl_hybrid& pattern, const bf16* values, const bf16* weight,
              const bf16* values2, const bf16* weight2, bf16* out, void* workspace) {
  bf16* hot = to(workspace);
  launch(spread_hot_kernel, dim3(call.tokens, values2 ? 2 : 1), kWarp, 0, call, pattern, values, values2, hot);
  hot_sums(call, Lists(call, pattern), hot, weight, values2 ? hot + call.tokens * most_hot(call) : nullptr, weight2,
           out);
  with_hidden(call, [&](auto hidden) {
    launch(ell_sums_kernel<decltype(hidden)>, dim3(call.tokens, ceil_div(call.hidden, kGatherColumns)), kWarp, 0, call,
           pattern, values, weight, values2, weight2, out);
  });
}

template <class Fired>
void twell_to_ell(const sl_call& call, const sl_twell& twell, const sl_hybrid& out, Fired* fired, int32_t* needed) {
  launch(count_rows_kernel, dim3(call.tokens), kWarp, 0, call, twell, out);
  launch(assign_backup_kernel, dim3(1), kScanThreads, sizeof(ScanStorage), call, out, needed);
  launch(fill_ell_kernel<Fired>, dim3(call.tokens), kWarp, 0, call, twell, out, fired);
  launch(choose_hot_kernel, dim3(1), kScanThreads, sizeof(ScanStorage), call, Lists(call, out));
}

Backup backup_of(const sl_call& call, const sl_hybrid& pattern) {
  return {Lists(call, pattern), 0, pattern.backup_rows};
}

int64_t backup_start(const sl_call& call, const sl_hybrid& pattern) { return call.tokens * pattern.width; }

const bf16* in_backup(const sl_call& call, const sl_hybrid& pattern, const void* values) {
  return values ? in(values) + backup_start(call, pattern) : nullptr;
}

template <class Done>
void products(const sl_call& call, const sl_hybrid& pattern, const bf16* a, const bf16* weight, void* workspace,
              Done done) {
  ell_products(call, pattern, a, weight, workspace, done);
  backup_of(call, pattern)
      .products(call, a, weight, InBackup<Done>{in(pattern.gate), backup_start(call, pattern), done});
}

void activate_backup(const sl_call& call, const Backup& backup, int64_t start, const bf16* gate, const bf16* up,
                     bf16* h, float* row_l1) {
  if (backup.rows.most == 0) return;
  launch(backup_activate_kernel, dim3(backup.rows.most), kRowWarps * kWarp, sizeof(RowStorage), call, backup, start,
         gate, up, h, row_l1);
}

// Up to this many tokens, launch overhead dominates, so one kernel does everything, with one warp per tile.
constexpr int kDecodingTokens = 8;

void decode(const sl_call& call, const sl_twell& twell, const bf16* x, const bf16* gate, const bf16* up,
            const bf16* down, Output<bf16> out, uint8_t* fired, void* workspace) {
  const int tiles = ceil_div(call.neurons, SL_TILE);
  float *sums = static_cast<float*>(workspace), *l1 = sums + call.tokens * tiles * call.hidden;
  const Output<float> parts = {sums, l1, reinterpret_cast<int32_t*>(l1 + call.tokens * tiles)};
  with_hidden(call, [&](auto hidden) {
    using H = decltype(hidden);
    launch(up ? tile_output_kernel<H, true> : tile_output_kernel<H, false>,
           dim3(call.tokens, ceil_div(call.hidden, H::kChunks * kChunk), tiles), kWarp, 0, call, twell, x, gate, up,
           down, parts, fired);
  });
  launch(join_output_kernel, dim3(call.tokens, ceil_div(call.hidden, kJoinThreads)), kJoinThreads, 0, call, parts,
         tiles, out);
}

// Inference on more tokens builds its own hybrid pattern. Reading how many rows need the backup would synchronise, so
// the backup has room for half of the tokens and is processed in two rounds.
struct InferenceLayout {
  static constexpr int kWidth = 128, kRounds = 2;
  int64_t backup_rows, values, columns, backup_row, lists, bytes;  // all but the first are offsets in the workspace

  explicit InferenceLayout(const sl_call& call) : backup_rows(ceil_div(call.tokens, kRounds)) {
    const int64_t backup_bytes = backup_rows * call.neurons * sizeof(bf16),
                  hot_bytes = sl_product_workspace_bytes(&call);
    values = ceil_div(backup_bytes > hot_bytes ? backup_bytes : hot_bytes, 16) * 16;  // both reuse one buffer
    columns = values + call.tokens * kWidth * sizeof(bf16);
    backup_row = columns + call.tokens * kWidth * sizeof(int32_t);
    lists = backup_row + call.tokens * sizeof(int32_t);
    bytes = lists + (2 + call.tokens + 2 * call.neurons) * sizeof(int32_t);
  }
};

void infer(const sl_call& call, const sl_twell& twell, const bf16* x, const bf16* gate, const bf16* up,
           const bf16* down, Output<bf16> out, uint8_t* fired, void* workspace) {
  const InferenceLayout at(call);
  char* const bytes = static_cast<char*>(workspace);
  auto ints = [&](int64_t offset) { return reinterpret_cast<int32_t*>(bytes + offset); };
  bf16 *const h = to(bytes + at.values), *const backup_h = to(workspace);
  const sl_hybrid pattern = {out.counts, ints(at.backup_row), ints(at.columns), h, at.kWidth, 0, ints(at.lists)};
  const Lists lists(call, pattern);
  check(cudaMemsetAsync(pattern.lists, 0, at.bytes - at.lists, stream_of(call)));
  twell_to_ell(call, twell, pattern, fired, lists.backup_count);
  const bool squared = call.squared;
  sl_call after_up = call;  // `Scale` has applied the activation, if there is an up projection
  after_up.squared = squared && !up;
  if (up) ell_products(call, pattern, x, up, workspace, Scale{squared, h});
  launch(ell_activate_kernel, dim3(call.tokens), kWarp, 0, after_up, pattern, in(nullptr), h, out.row_l1);
  ell_sums(call, pattern, h, down, nullptr, nullptr, out.y, workspace);
  for (int64_t first = 0; first < call.tokens; first += at.backup_rows) {
    const Backup backup(lists, first, at.backup_rows);
    backup.products(call, x, gate, FillGate<uint8_t>{backup_h, in(call.bias), fired});
    if (up) backup.products(call, x, up, InBackup<Scale>{backup_h, 0, {squared, backup_h}});
    activate_backup(after_up, backup, 0, backup_h, nullptr, backup_h, out.row_l1);
    backup.sums(call, backup_h, down, nullptr, nullptr, out.y);
  }
}

}  // namespace
}  // namespace sl
