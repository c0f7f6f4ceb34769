// The training kernels, over the hybrid format.
#pragma once

#include "twell_rows.h"

namespace sl {

// Calls visit(neuron, position of its value) for a token's active neurons, in ascending order.
template <class T, class Visit>
void read_hybrid_row(const sl_call& call, const sl_hybrid& pattern, int64_t token, Visit visit) {
  const HybridRow row = hybrid_row(call, pattern, token);
  int64_t i = 0;
  if (row.columns) {
    for (; i < row.length; ++i) visit(int64_t{row.columns[i]}, row.start + i);
    return;
  }
  const T* gate = static_cast<const T*>(pattern.gate) + row.start;
  for (; i + kLanes <= row.length; i += kLanes) {
    for (uint32_t lanes = active_lanes(load(gate + i)); lanes; lanes &= lanes - 1) {
      const int64_t neuron = i + __builtin_ctz(lanes);
      visit(neuron, row.start + neuron);
    }
  }
  for (; i < row.length; ++i) {
    if (is_active(widen(gate[i]))) visit(i, row.start + i);
  }
}

template <class T>
void twell_to_hybrid(const sl_call& call, const sl_twell& twell, const T* x, const T* gate, const sl_hybrid& out,
                     int32_t* fired, int32_t* needed) {
  parallel_for(call, call.tokens, [&](int64_t token) {
    int32_t count = 0;
    bool overflowed = false;
    for (int64_t t = 0; t * SL_TILE < call.neurons; ++t) {
      const int in_tile = tile_at<T>(call, twell, token, t)->index;
      count += in_tile;
      overflowed |= in_tile >= twell.slots;
    }
    out.counts[token] = count;
    // A recomputed tile sums in another order and may find one value more, for which only the backup has room.
    out.backup_row[token] = overflowed || count > out.width;
  });
  *needed = 0;
  for (int64_t token = 0; token < call.tokens; ++token) {
    out.backup_row[token] = out.backup_row[token] ? (*needed)++ : -1;
  }
  each_twell_run(call, twell, x, gate, [&](int64_t first, int64_t tokens, auto read) {
    parallel_for(call, tokens, [&](int64_t i) {
      const HybridRow row = hybrid_row(call, out, first + i);
      if (row.length == 0) return;
      T* values = static_cast<T*>(out.gate) + row.start;
      int64_t next = 0;
      read(i, [&](int64_t neuron, T value) {
        if (row.columns) out.columns[row.start + next] = neuron;
        values[row.columns ? next++ : neuron] = value;
      });
    });
  });
  parallel_for(call, call.threads, [&](int64_t part) {
    std::vector<int32_t> own(call.neurons);  // shared counters would bounce between the cores
    for (int64_t token = call.tokens * part / call.threads; token < call.tokens * (part + 1) / call.threads; ++token)
      read_hybrid_row<T>(call, out, token, [&](int64_t neuron, int64_t) { ++own[neuron]; });
    for (int64_t neuron = 0; neuron < call.neurons; ++neuron)
      __atomic_fetch_add(fired + neuron, own[neuron], __ATOMIC_RELAXED);
  });
}

// Calls done(token, position, a[token] . weight[neuron]) for each active position.
template <class T, class Done>
void active_products(const sl_call& call, const sl_hybrid& pattern, const T* a, const T* weight, Done done) {
  const int64_t size = call.hidden;
  parallel_for(call, call.tokens, [&](int64_t token) {
    auto dots = row_dots<T, int64_t>(input_row(a + token * size, size), size,
                                     [&](int64_t at, float product) { done(token, at, product); });
    read_hybrid_row<T>(call, pattern, token, [&](int64_t neuron, int64_t at) { dots.add(at, weight + neuron * size); });
    dots.flush();
  });
}

template <class T>
void dense_to_hybrid(const sl_call& call, const sl_hybrid& pattern, const T* a, const T* weight, T* values) {
  active_products(call, pattern, a, weight,
                  [&](int64_t, int64_t at, float product) { values[at] = narrow<T>(product); });
}

template <class T>
void hybrid_activate(const sl_call& call, const sl_hybrid& pattern, const T* up, T* h, float* row_l1) {
  const T* gate = static_cast<const T*>(pattern.gate);
  parallel_for(call, call.tokens, [&](int64_t token) {
    float l1 = 0.0f;
    read_hybrid_row<T>(call, pattern, token,
                       [&](int64_t, int64_t at) { l1 += activate_at(at, call.squared, gate, up, h); });
    row_l1[token] = l1;
  });
}

template <class T>
void hybrid_to_dense(const sl_call& call, const sl_hybrid& pattern, const T* values, const T* weight, const T* values2,
                     const T* weight2, T* out) {
  const int64_t size = call.hidden;
  sum_rows(call, call.tokens, out, [=](int64_t token, auto add) {
    read_hybrid_row<T>(call, pattern, token, [=](int64_t neuron, int64_t at) {
      add(widen(values[at]), weight + neuron * size);
      if (values2) add(widen(values2[at]), weight2 + neuron * size);
    });
  });
}

template <class T>
void inject_l1(const sl_call& call, const sl_hybrid& pattern, const T* grad_y, const T* down, const T* up,
               const float* l1_grad, T* grad, T* grad_up, T* h) {
  const T* gate = static_cast<const T*>(pattern.gate);
  active_products(call, pattern, grad_y, down, [&](int64_t token, int64_t at, float from_y) {
    inject_l1_at(at, from_y, call.squared, gate, up, l1_grad[token], grad, grad_up, h);
  });
}

// The transpose gives each thread one range of tokens and one counter per neuron.
inline int64_t transpose_workspace_bytes(const sl_call& call) { return call.threads * call.neurons * sizeof(int64_t); }

// A stable counting sort by neuron.
template <class T>
void hybrid_transpose(const sl_call& call, const sl_hybrid& pattern, const sl_transposed& out, int64_t* counters) {
  const int64_t parts = call.threads;
  auto each_entry = [&](auto visit) {
    parallel_for(call, parts, [&](int64_t part) {
      for (int64_t token = call.tokens * part / parts; token < call.tokens * (part + 1) / parts; ++token) {
        const int64_t start = hybrid_row(call, pattern, token).start;
        read_hybrid_row<T>(call, pattern, token, [&](int64_t neuron, int64_t at) {
          visit(counters[part * call.neurons + neuron], token, at - start);
        });
      }
    });
  };
  std::fill_n(counters, parts * call.neurons, 0);
  each_entry([](int64_t& count, int64_t, int64_t) { ++count; });
  int64_t total = 0;
  for (int64_t neuron = 0; neuron < call.neurons; ++neuron) {
    out.offsets[neuron] = total;
    for (int64_t part = 0; part < parts; ++part) {
      int64_t& counter = counters[part * call.neurons + neuron];
      total += counter;
      counter = total - counter;
    }
  }
  out.offsets[call.neurons] = total;
  each_entry([&](int64_t& next, int64_t token, int64_t place) {
    out.entries[2 * next] = token;
    out.entries[2 * next++ + 1] = place;
  });
}

template <class T>
void transposed_to_dense(const sl_call& call, const sl_hybrid& pattern, const sl_transposed& transposed,
                         const T* values, const T* a, T* out) {
  const int64_t size = call.hidden;
  sum_rows(call, call.neurons, out, [=](int64_t neuron, auto add) {
    for (int64_t i = transposed.offsets[neuron], end = transposed.offsets[neuron + 1]; i < end; ++i) {
      const int64_t token = transposed.entries[2 * i], place = transposed.entries[2 * i + 1];
      add(widen(values[hybrid_row(call, pattern, token).start + place]), a + token * size);
    }
  });
}

}  // namespace sl
