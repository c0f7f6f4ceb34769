"""The fraction of active neurons up to which the kernels beat dense: as set, as measured here, or as we expect."""

import contextlib
import functools
import hashlib
import os
from pathlib import Path

import torch

from sparse_llm.durable import write_atomically
from sparse_llm.ops.grouped_mm import MOST_GROUPS
from sparse_llm.ops.native.build import KernelError, cache_folder
from sparse_llm.ops.native.hardware import bf16_is_fast, cpu_has, device_name

GPU_BREAK_EVEN = 0.007  # by the model of an H100 in docs/cuda.md
# On a GPU each pair of a token and a group moves a whole row several times. With the planner's margin, this lets about
# eight active groups a token run sparse. It is an estimate, from the bytes counted in docs/cuda.md.
_GPU_ACTIVE_GROUPS, _GPU_GROUPED_DENSITY = 10, 0.25
_FULL_GROUP = 14  # on a CPU the break-even density grows with the groups' size, up to about this one
_CACHED_BYTES = 2**20  # a weight of this size stays in a core's own cache


def given_break_even(device: torch.device, dtype: torch.dtype, group: int = 1) -> float | None:
    if setting := os.environ.get("SPARSE_LLM_MAX_DENSITY"):
        return _fraction(setting, f"SPARSE_LLM_MAX_DENSITY={setting}")
    return _kept(os.environ.get("SPARSE_LLM_CACHE"), device, dtype, group)


def expected_break_even(device: torch.device, dtype: torch.dtype, hidden: int, neurons: int, group: int) -> float:
    """The faster the dense GEMM, and the further the kernels must fetch their rows from, the lower."""
    if device.type == "cuda":
        # Elsewhere `grouped_mm` loops over the groups, and waits for the device.
        is_native = group == 1 or torch.cuda.get_device_capability(device)[0] in (9, 10)
        return gpu_break_even(neurons, group) if is_native else 0.0
    if dtype == torch.bfloat16 and cpu_has("amx_bf16"):
        fraction = 0.01
    elif dtype == torch.bfloat16 and bf16_is_fast(device):
        fraction = 0.03
    else:
        fraction = 0.04 if cpu_has("avx512_f") else 0.06
    fraction *= 2 if hidden * neurons * dtype.itemsize <= _CACHED_BYTES else 1
    return min(fraction * min(group, _FULL_GROUP), 1.0)


def gpu_break_even(neurons: int, group: int) -> float:
    if group == 1:
        return GPU_BREAK_EVEN
    return min(_GPU_ACTIVE_GROUPS * group / neurons, _GPU_GROUPED_DENSITY) * (neurons // group <= MOST_GROUPS)


def save_break_even(device: torch.device, dtype: torch.dtype, fraction: float, group: int = 1) -> Path:
    path = _file(device, dtype, group)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, f"{fraction:.3g}\n")
    _kept.cache_clear()
    return path


def _file(device: torch.device, dtype: torch.dtype, group: int) -> Path:
    key = hashlib.sha256(f"{device_name(device)} {dtype}".encode()).hexdigest()[:8]
    return cache_folder() / f"crossing-{device.type}-{key}{f'-groups-of-{group}' * (group > 1)}.txt"


@functools.cache  # decoding asks at every call
def _kept(_cache: str | None, device: torch.device, dtype: torch.dtype, group: int) -> float | None:
    path = _file(device, dtype, group)
    return _fraction(path.read_text(errors="replace"), f"what {path} holds") if os.path.exists(path) else None


def _fraction(text: str, name: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise KernelError(f"{name} is not a fraction; use a number from 0 to 1, such as 0.02")
