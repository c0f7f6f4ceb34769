// Dot products with, and weighted sums of, scattered matrix rows: the inner loops of every sparse kernel.
#pragma once

#include <algorithm>
#include <cmath>

#include "parallel.h"
#include "simd.h"

namespace sl {

// Rows read at once. That many streams hide the memory latency, and share each load of the other operand.
constexpr int kGroup = 8;
// Rows that are listed before any is read, so that the listing's own cache misses overlap.
constexpr int kListed = 16 * kGroup;
constexpr int kShortRow = 256;

template <class T>
void widen_row(const T* from, int64_t size, float* to) {
  int64_t k = 0;
  for (; k + kLanes <= size; k += kLanes) store(to + k, load(from + k));
  for (; k < size; ++k) to[k] = widen(from[k]);
}

// The row in fp32, valid until this thread asks for another.
template <class T>
const float* input_row(const T* row, int64_t size) {
  if constexpr (sizeof(T) == sizeof(float)) {
    return row;
  } else {
    float* wide = scratch<Use::kInput>(size);
    widen_row(row, size, wide);
    return wide;
  }
}

// NaN is ignored.
inline float largest(const float* values, int64_t size) {
  Vec tops = splat(-INFINITY);
  const int64_t whole = size / kLanes * kLanes;
  for (int64_t k = 0; k < whole; k += kLanes) tops = load(values + k) > tops ? load(values + k) : tops;
  float top = -INFINITY;
  for (int i = 0; i < kLanes; ++i) top = std::max<float>(top, tops[i]);
  for (int64_t k = whole; k < size; ++k) top = std::max(top, values[k]);
  return top;
}

// NaN wins, since magnitudes are compared by their bits.
inline float largest_magnitude(const float* values, int64_t size) {
  int32_t top = 0;
  for (int64_t k = 0; k < size; ++k) top = std::max(top, bit_cast<int32_t>(values[k]) & 0x7fffffff);
  return bit_cast<float>(top);
}

// out[i] = x . rows[i]
template <class T, int kRows = kGroup>
void dot_rows(const float* x, const T* const* rows, int count, int64_t size, float* out) {
  for (; count >= kRows; count -= kRows, rows += kRows, out += kRows) {
    Vec sums[kRows] = {};
    int64_t k = 0;
    for (; k + kLanes <= size; k += kLanes) {
      const Vec xs = load(x + k);
#pragma GCC unroll 8
      for (int i = 0; i < kRows; ++i) sums[i] = fma(xs, load(rows[i] + k), sums[i]);
    }
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) out[i] = sum_lanes(sums[i]);
    for (; k < size; ++k) {
      for (int i = 0; i < kRows; ++i) out[i] += x[k] * widen(rows[i][k]);
    }
  }
  if constexpr (kRows > 1) dot_rows<T, kRows / 2>(x, rows, count, size, out);
}

// sums += factors[i] * rows[i], for every i
template <class T, int kRows = kGroup>
__attribute__((noinline)) void add_rows(const float* factors, const T* const* rows, int count, int64_t size,
                                        float* sums) {
  for (; count >= kRows; count -= kRows, rows += kRows, factors += kRows) {
    Vec scales[kRows];
    const T* from[kRows];  // a copy, which the stores below cannot alias
    for (int i = 0; i < kRows; ++i) scales[i] = splat(factors[i]), from[i] = rows[i];
    int64_t k = 0;
    for (; k + kLanes <= size; k += kLanes) {
      Vec total = load(sums + k);
#pragma GCC unroll 8
      for (int i = 0; i < kRows; ++i) total = fma(scales[i], load(from[i] + k), total);
      store(sums + k, total);
    }
    for (; k < size; ++k) {
      for (int i = 0; i < kRows; ++i) sums[k] += factors[i] * widen(from[i][k]);
    }
  }
  if constexpr (kRows > 1) add_rows<T, kRows / 2>(factors, rows, count, size, sums);
}

// The same sums from column k on, for short rows: kVecs vectors of them stay in registers through all the rows.
template <class T, int kVecs = 8>
__attribute__((noinline)) void add_short_rows(const float* factors, const T* const* rows, int count, int64_t size,
                                              float* sums, int64_t k = 0) {
  for (; k + kVecs * kLanes <= size; k += kVecs * kLanes) {
    Vec totals[kVecs];
#pragma GCC unroll 8
    for (int v = 0; v < kVecs; ++v) totals[v] = load(sums + k + v * kLanes);
    for (int i = 0; i < count; ++i) {
      const Vec scale = splat(factors[i]);
#pragma GCC unroll 8
      for (int v = 0; v < kVecs; ++v) totals[v] = fma(scale, load(rows[i] + k + v * kLanes), totals[v]);
    }
#pragma GCC unroll 8
    for (int v = 0; v < kVecs; ++v) store(sums + k + v * kLanes, totals[v]);
  }
  if constexpr (kVecs > 1) {
    if (k < size) add_short_rows<T, (kVecs > 2 ? kVecs - 2 : 1)>(factors, rows, count, size, sums, k);
  }
}

// A weighted sum of rows, in fp32. A thread may have one at a time. Its lists lie outside it, in scratch memory, so
// that the compiler can keep the count in a register.
template <class T>
class RowSum {
 public:
  explicit RowSum(int64_t size)
      : size_(size), sums_(scratch<Use::kSums>(size)), terms_(scratch<Use::kTerms, Terms>(1)) {
    std::fill_n(sums_, size, 0.0f);
  }

  void add(float factor, const T* row) {
    terms_->factors[count_] = factor;
    terms_->rows[count_] = row;
    if (++count_ == kListed) flush();
  }

  template <class Out>
  void write(Out* out) {
    flush();
    for (int64_t k = 0, size = size_; k < size; ++k) out[k] = narrow<Out>(sums_[k]);
  }

 private:
  struct Terms {
    float factors[kListed];
    const T* rows[kListed];
  };

  void flush() {
    const bool is_short = size_ <= kShortRow && size_ % kLanes == 0;
    is_short ? add_short_rows(terms_->factors, terms_->rows, count_, size_, sums_)
             : add_rows(terms_->factors, terms_->rows, count_, size_, sums_);
    count_ = 0;
  }

  int64_t size_;
  float* sums_;
  Terms* terms_;
  int count_ = 0;
};

// Row i of out is a weighted sum of rows: terms(i, add) calls add(factor, row) for each of them.
template <class T, class Terms>
void sum_rows(const sl_call& call, int64_t outputs, T* out, Terms terms) {
  ask_for_huge_pages(out, outputs * call.hidden);
  parallel_for(call, outputs, [&](int64_t i) __attribute__((flatten)) {
    RowSum<T> sum(call.hidden);
    terms(i, [&](float factor, const T* row) { sum.add(factor, row); });
    sum.write(out + i * call.hidden);
  });
}

// Dot products of `x` with rows. Each goes to done(tag, product), in the order of the calls to add.
template <class T, class Tag, class Done>
class RowDots {
 public:
  RowDots(const float* x, int64_t size, Done done) : x_(x), size_(size), done_(done) {}

  void add(Tag tag, const T* row) {
    tags_[count_] = tag;
    rows_[count_] = row;
    if (++count_ == kGroup) flush();
  }

  void flush() {
    float products[kGroup];
    dot_rows(x_, rows_, count_, size_, products);
    for (int i = 0; i < count_; ++i) done_(tags_[i], products[i]);
    count_ = 0;
  }

 private:
  const float* x_;
  int64_t size_;
  Done done_;
  int count_ = 0;
  Tag tags_[kGroup];
  const T* rows_[kGroup];
};

template <class T, class Tag, class Done>
RowDots<T, Tag, Done> row_dots(const float* x, int64_t size, Done done) {
  return {x, size, done};
}

}  // namespace sl
