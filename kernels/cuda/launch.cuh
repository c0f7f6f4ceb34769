// Checked launches on the caller's stream.
#pragma once

#include <cuda_runtime.h>

#include "formats.h"

namespace sl {

// Thrown on the host, and returned by the C interface as its message.
struct Failure {
  const char* message;
};

inline void check(cudaError_t status) {
  if (status != cudaSuccess) throw Failure{cudaGetErrorString(status)};
}

inline cudaStream_t stream_of(const sl_call& call) { return static_cast<cudaStream_t>(call.stream); }

inline int multiprocessors(const sl_call& call) {
  int count = 0;
  check(cudaDeviceGetAttribute(&count, cudaDevAttrMultiProcessorCount, call.device));
  return count;
}

// Every kernel takes the sl_call as its first argument, for the sizes.
template <class... Parameters, class... Arguments>
void launch(void (*kernel)(sl_call, Parameters...), dim3 grid, int threads, size_t shared_bytes, const sl_call& call,
            Arguments... arguments) {
  if (shared_bytes > 48 * 1024) {
    check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, static_cast<int>(shared_bytes)));
  }
  cudaLaunchConfig_t config = {};
  config.gridDim = grid;
  config.blockDim = dim3(threads);
  config.dynamicSmemBytes = shared_bytes;
  config.stream = stream_of(call);
  check(cudaLaunchKernelEx(&config, kernel, call, arguments...));
}

}  // namespace sl
