"""What the processor or GPU at hand can do, and how to get it."""

import ctypes
import functools
import os
import platform

import torch

from sparse_llm.ops.native.build import KernelError

# Best first. Each has the processor features that it needs, by torch's names.
CPU_ISAS = {
    "avx512-bf16": ("avx512_f", "avx512_bw", "avx512_vl", "avx512_bf16"),
    "avx512": ("avx512_f", "avx512_bw", "avx512_vl"),
    "avx2": ("avx2", "fma3"),
    "portable": (),
}


@functools.cache
def cpu_has(*features: str) -> bool:
    capabilities = torch.cpu.get_capabilities()
    return all(capabilities.get(feature, False) for feature in features)


def describe_hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    name, threads = torch.cpu.get_capabilities().get("cpu_name") or platform.machine(), torch.get_num_threads()
    return f"{name}, {cpu_isa()}, {threads} thread{'s' * (threads > 1)}"


def cpu_isa() -> str:
    """The instruction set that the CPU kernels use: the best there is, unless SPARSE_LLM_CPU_ISA names another."""
    usable = [isa for isa, features in CPU_ISAS.items() if cpu_has(*features)]
    isa = os.environ.get("SPARSE_LLM_CPU_ISA") or usable[0]
    if isa not in usable:
        raise KernelError(f"SPARSE_LLM_CPU_ISA={isa} does not run on this processor; use one of {', '.join(usable)}")
    return isa


def bf16_is_fast(device: torch.device) -> bool:
    """Whether the device multiplies bf16 in hardware. Elsewhere torch's bf16 is several times slower than fp32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return cpu_has("avx512_bf16") or cpu_has("amx_bf16") or cpu_has("bf16")


def keep_freed_memory() -> None:
    """By default glibc unmaps each large tensor when it is freed, and every step then faults the pages in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max = -1, -4
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 2**31 - 1)
        libc.mallopt(mmap_max, 0)
