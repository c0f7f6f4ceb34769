// The part of the CUDA runtime that the launch code uses, with the limits of the smallest GPU that we support.
#pragma once

#include <string.h>

#include <map>

#include "grid.h"

enum cudaError_t { cudaSuccess, cudaErrorInvalidValue, cudaErrorInvalidConfiguration, cudaErrorInvalidDevice };
enum cudaDeviceAttr { cudaDevAttrMultiProcessorCount };
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
using cudaStream_t = struct CUstream_st*;

struct dim3 : emulator::Index {
  dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : Index{x, y, z} {}
};

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  size_t dynamicSmemBytes;
  cudaStream_t stream;
};

namespace emulator {
inline std::map<void*, size_t> shared_limits;
inline cudaStream_t callers_stream;
}  // namespace emulator

// Lets a test say which stream all work must arrive on.
extern "C" [[gnu::used, gnu::visibility("default")]] inline void emulator_expect_stream(cudaStream_t stream) {
  emulator::callers_stream = stream;
}

inline const char* cudaGetErrorString(cudaError_t status) {
  const char* names[] = {"no error", "invalid argument", "invalid configuration argument", "invalid device ordinal"};
  return names[status];
}

inline cudaError_t cudaSetDevice(int device) { return device == 0 ? cudaSuccess : cudaErrorInvalidDevice; }

// Few, so that small tests reach the code for many tokens too.
inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int) {
  *value = 2;
  return cudaSuccess;
}

inline cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t stream) {
  if (stream != emulator::callers_stream) return cudaErrorInvalidValue;
  memset(to, value, bytes);
  return cudaSuccess;
}

template <class Kernel>
cudaError_t cudaFuncSetAttribute(Kernel* kernel, cudaFuncAttribute, int bytes) {
  if (bytes > 99 * 1024) return cudaErrorInvalidValue;
  emulator::shared_limits[reinterpret_cast<void*>(kernel)] = bytes;
  return cudaSuccess;
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments... arguments) {
  const dim3 grid = config->gridDim;
  const unsigned threads = config->blockDim.x;
  if (!grid.x || !grid.y || !grid.z || grid.x > 0x7fffffff || grid.y > 65535 || grid.z > 65535 || threads > 1024) {
    return cudaErrorInvalidConfiguration;
  }
  const size_t limit = emulator::shared_limits.try_emplace(reinterpret_cast<void*>(kernel), 48 * 1024).first->second;
  if (config->dynamicSmemBytes > limit || config->stream != emulator::callers_stream) return cudaErrorInvalidValue;
  emulator::run_grid(grid, threads, config->dynamicSmemBytes, [&] { kernel(arguments...); });
  return cudaSuccess;
}
