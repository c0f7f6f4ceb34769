"""What the processor or GPU at hand can do, and how to get it."""

import ctypes
import functools
import os
import platform
from pathlib import Path

import torch

from sparse_llm.ops.native.build import KernelError

_CPU_INFO = Path("/proc/cpuinfo")
_AVX512 = ("avx512_f", "avx512_bw", "avx512_vl")
# Best first. Each has the processor features that it needs, by torch's names.
CPU_ISAS = {
    "avx512-bf16": (*_AVX512, "avx512_vnni", "avx512_bf16"),
    "avx512-vnni": (*_AVX512, "avx512_vnni"),
    "avx512": _AVX512,
    "avx-vnni": ("avx2", "fma3", "avx_vnni"),
    "avx2": ("avx2", "fma3"),
    "portable": (),
}


@functools.cache
def cpu_has(*features: str) -> bool:
    capabilities = torch.cpu.get_capabilities()
    return all(capabilities.get(feature, False) for feature in features)


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{torch.cpu.get_capabilities().get('cpu_name') or platform.machine()}, {cpu_isa()}"


def describe_hardware(device: torch.device) -> str:
    threads = torch.get_num_threads()
    return device_name(device) + ("" if device.type == "cuda" else f", {threads} thread{'s' * (threads > 1)}")


def cpu_isa() -> str:
    """The instruction set that the CPU kernels use: the best there is, unless SPARSE_LLM_CPU_ISA names another."""
    usable = [isa for isa, features in CPU_ISAS.items() if cpu_has(*features)]
    isa = os.environ.get("SPARSE_LLM_CPU_ISA") or usable[0]
    if isa not in usable:
        raise KernelError(f"SPARSE_LLM_CPU_ISA={isa} does not run on this processor; use one of {', '.join(usable)}")
    return isa


def is_intel() -> bool:
    return cpu_has("sse2") and not cpu_has("sse4a")  # which only AMD's have


@functools.cache
def int16_is_fast(isa: str) -> bool:
    """Whether this instruction set multiplies int16 faster than fp32 here."""
    if isa != "avx2":
        return isa not in ("avx512", "portable")  # without VNNI, AVX-512 needs two instructions on the FMA's two ports
    # AMD gave it a second multiplier in Zen 3, which also brought VAES.
    return is_intel() or not _CPU_INFO.exists() or "vaes" in _CPU_INFO.read_text().split()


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
