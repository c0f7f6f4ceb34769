// The two parts of a pattern that go through tensor cores: the backup's tokens with all neurons, and all tokens with
// the hot neurons. Only the device knows their sizes, so a launch covers the largest case and spare blocks exit at
// once.
#pragma once

#include <initializer_list>

#include "gemm.cuh"
#include "launch.cuh"

namespace sl {

// Gathering a row costs as much as a GEMM spends on this many tokens.
constexpr int kHotShare = 80, kFewestHotTokens = 16;

SL_INLINE int most_hot(const sl_call& call) { return ceil_div(call.neurons, 8 * 128) * 128; }

// sl_hybrid's `lists`.
struct Lists {
  int32_t *backup_count, *hot_count;
  int32_t* backup_tokens;  // [M]
  int32_t* hot_neurons;    // [N]
  int32_t* hot_place;      // [N]: first a neuron's token count in the ELL part, then its index in hot_neurons, or -1

  SL_INLINE Lists(const sl_call& call, const sl_hybrid& pattern)
      : backup_count(pattern.lists),
        hot_count(backup_count + 1),
        backup_tokens(hot_count + 1),
        hot_neurons(backup_tokens + call.tokens),
        hot_place(hot_neurons + call.neurons) {}
};

__global__ void __launch_bounds__(kScanThreads) choose_hot_kernel(sl_call call, Lists lists) {
  int least = call.tokens / kHotShare > kFewestHotTokens ? call.tokens / kHotShare : kFewestHotTokens;
  for (;; least += least / 4) {
    int own = 0;
    for (int neuron = threadIdx.x; neuron < call.neurons; neuron += kScanThreads)
      own += lists.hot_place[neuron] >= least;
    if (block_sum(own) <= most_hot(call)) break;
  }
  const int total = block_scan(
      call.neurons, [&](int neuron) { return lists.hot_place[neuron] >= least; },
      [&](int neuron, int is_hot, int before) {
        lists.hot_place[neuron] = is_hot ? before : -1;
        if (is_hot) lists.hot_neurons[before] = neuron;
      });
  if (threadIdx.x == kScanThreads - 1) *lists.hot_count = total;
}

// One dimension of a product: `most`, or *count - `skipped` if that is less.
struct Extent {
  int64_t most;
  const int32_t* count = nullptr;
  int64_t skipped = 0;

  __device__ __forceinline__ int get() const { return count ? smaller(most, *count - skipped) : most; }
};

// a b^T, plus a2 b2^T unless a2 is null.
struct Product {
  Extent rows, columns, depth;
  Operand a, b, a2 = {}, b2 = {};
};

// Writes a product's row i to row list[i] of a matrix, or to row i.
template <class T>
struct Store {
  T* matrix;
  int64_t stride;
  const int32_t* list = nullptr;

  __device__ __forceinline__ void operator()(int row, int column, float sum, float next, bool has_next) const {
    struct alignas(2 * sizeof(T)) Pair {
      T first, second;
    };
    T* to = matrix + (list ? list[row] : row) * stride + column;
    if (has_next && stride % 2 == 0) {
      *reinterpret_cast<Pair*>(to) = {narrow<T>(sum), narrow<T>(next)};
    } else {
      to[0] = narrow<T>(sum);
      if (has_next) to[1] = narrow<T>(next);
    }
  }
};

// Columns (x) vary fastest, so the blocks in flight share their rows of `a`. An empty product writes nothing.
template <class Sums, bool kAligned, class Done>
__global__ void __launch_bounds__(kGemmThreads, 1) product_kernel(sl_call, Product product, Done done) {
  const int rows = product.rows.get(), columns = product.columns.get(), depth = product.depth.get();
  const int first_row = blockIdx.y * Sums::kRows, first_column = blockIdx.x * Sums::kColumns;
  if (first_row >= rows || first_column >= columns || depth <= 0) return;
  Sums sums(first_row, rows, first_column, columns);
#pragma unroll 1
  for (int term = 0; term < (product.a2.matrix ? 2 : 1); ++term) {
    const Operand a = term ? product.a2 : product.a, b = term ? product.b2 : product.b;
    sums.template add<kAligned>(shared_memory<typename Sums::Storage>(), a, b, depth);
  }
  sums.each_pair([&](int row, int column, float sum, float next) {
    row += first_row, column += first_column;
    if (row < rows && column < columns) done(row, column, sum, next, column + 1 < columns);
  });
}

template <class Sums, class Done>
void multiply(const sl_call& call, const Product& product, Done done) {
  if (product.rows.most == 0 || product.depth.most == 0) return;
  bool aligned = true;
  for (const Operand& operand : {product.a, product.b, product.a2, product.b2}) {
    aligned &= operand.stride % 8 == 0 && reinterpret_cast<uintptr_t>(operand.matrix) % 16 == 0;
  }
  launch(aligned ? product_kernel<Sums, true, Done> : product_kernel<Sums, false, Done>,
         dim3(ceil_div(product.columns.most, Sums::kColumns), ceil_div(product.rows.most, Sums::kRows)), kGemmThreads,
         sizeof(typename Sums::Storage), call, product, done);
}

// Some of the backup's rows, from `first` on. They are few, so small tiles spread them over the GPU.
struct Backup {
  const int32_t* tokens;
  Extent rows;

  Backup(const Lists& lists, int64_t first, int64_t most)
      : tokens(lists.backup_tokens + first), rows{most, lists.backup_count, first} {}

  // Calls done(token, position in [rows, N], neuron, a[token] . weight[neuron]) for every position.
  template <class Done>
  void products(const sl_call& call, const bf16* a, const bf16* weight, Done done) const {
    multiply<Tile<64, 64, false, false>>(
        call, {rows, {call.neurons}, {call.hidden}, {a, call.hidden, tokens}, {weight, call.hidden}},
        EachPosition<Done>{tokens, call.neurons, done});
  }

  // out[token] = values weight, plus values2 weight2 unless values2 is null.
  void sums(const sl_call& call, const bf16* values, const bf16* weight, const bf16* values2, const bf16* weight2,
            bf16* out) const {
    const int64_t n = call.neurons, k = call.hidden;
    multiply<Tile<64, 64, false, true>>(call, {rows, {k}, {n}, {values, n}, {weight, k}, {values2, n}, {weight2, k}},
                                        Store<bf16>{out, k, tokens});
  }

  // out [N, K] = values^T a[tokens].
  void by_neuron(const sl_call& call, const bf16* values, const bf16* a, bf16* out) const {
    const int64_t n = call.neurons, k = call.hidden;
    multiply<Tile<128, 256, true, true>>(call, {{n}, {k}, rows, {values, n}, {a, k, tokens}}, Store<bf16>{out, k});
  }

  template <class Done>
  struct EachPosition {
    const int32_t* tokens;
    int64_t neurons;
    Done done;

    __device__ __forceinline__ void operator()(int row, int column, float sum, float next, bool has_next) const {
      done(tokens[row], row * neurons + column, column, sum);
      if (has_next) done(tokens[row], row * neurons + column + 1, column + 1, next);
    }
  };
};

// products [M, most_hot] = a weight[hot]^T. They stay in fp32, since the L1 gradient may yet be added.
inline void hot_products(const sl_call& call, const Lists& lists, const bf16* a, const bf16* weight, float* products) {
  const int64_t k = call.hidden, hot = most_hot(call);
  multiply<Tile<256, 128, false, false>>(
      call, {{call.tokens}, {hot, lists.hot_count}, {k}, {a, k}, {weight, k, lists.hot_neurons}},
      Store<float>{products, hot});
}

// out = values weight[hot], plus the same of values2 unless that is null. The values are [M, most_hot].
inline void hot_sums(const sl_call& call, const Lists& lists, const bf16* values, const bf16* weight,
                     const bf16* values2, const bf16* weight2, bf16* out) {
  const int64_t k = call.hidden, hot = most_hot(call);
  const Operand first = {weight, k, lists.hot_neurons}, second = {weight2, k, lists.hot_neurons};
  multiply<Tile<128, 256, false, true>>(
      call, {{call.tokens}, {k}, {hot, lists.hot_count}, {values, hot}, first, {values2, hot}, second},
      Store<bf16>{out, k});
}

}  // namespace sl
