"""The fraction of active neurons up to which the kernels beat dense: as set, as measured here, or as we expect."""

import contextlib
import functools
import hashlib
import os
from pathlib import Path

import torch

from sparse_llm.durable import write_atomically
from sparse_llm.ops.native.build import KernelError, cache_folder
from sparse_llm.ops.native.hardware import bf16_is_fast, cpu_has, device_name

GPU_BREAK_EVEN = 0.007  # by the model of an H100 in docs/cuda.md
_CACHED_BYTES = 2**20  # a weight of this size stays in a core's own cache


def given_break_even(device: torch.device, dtype: torch.dtype) -> float | None:
    if setting := os.environ.get("SPARSE_LLM_MAX_DENSITY"):
        return _fraction(setting, f"SPARSE_LLM_MAX_DENSITY={setting}")
    return _kept(os.environ.get("SPARSE_LLM_CACHE"), device, dtype)


def expected_break_even(device: torch.device, dtype: torch.dtype, weights: int) -> float:
    """The faster the dense GEMM, and the further the kernels must fetch their rows from, the lower."""
    if device.type == "cuda":
        return GPU_BREAK_EVEN
    if dtype == torch.bfloat16 and cpu_has("amx_bf16"):
        fraction = 0.01
    elif dtype == torch.bfloat16 and bf16_is_fast(device):
        fraction = 0.03
    else:
        fraction = 0.04 if cpu_has("avx512_f") else 0.06
    return 2 * fraction if weights * dtype.itemsize <= _CACHED_BYTES else fraction


def save_break_even(device: torch.device, dtype: torch.dtype, fraction: float) -> Path:
    path = _file(device, dtype)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, f"{fraction:.3g}\n")
    _kept.cache_clear()
    return path


def _file(device: torch.device, dtype: torch.dtype) -> Path:
    key = hashlib.sha256(f"{device_name(device)} {dtype}".encode()).hexdigest()[:8]
    return cache_folder() / f"crossing-{device.type}-{key}.txt"


@functools.cache  # decoding asks at every call
def _kept(_cache: str | None, device: torch.device, dtype: torch.dtype) -> float | None:
    path = _file(device, dtype)
    return _fraction(path.read_text(errors="replace"), f"what {path} holds") if os.path.exists(path) else None


def _fraction(text: str, name: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise KernelError(f"{name} is not a fraction; use a number from 0 to 1, such as 0.02")
