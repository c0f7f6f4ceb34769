"""Builds and opens the CPU library."""

import logging
import os
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch

from sparse_llm.ops.native.build import SOURCES, KernelError, build_library, compiler_version
from sparse_llm.ops.native.hardware import cpu_has, cpu_isa, int16_is_fast, is_intel
from sparse_llm.ops.native.library import Library
from sparse_llm.ops.native.spinning import share_cores

_AVX2 = ["-DSL_AVX2", "-mavx2", "-mfma"]
_AVX512 = ["-DSL_AVX512", "-mavx512f", "-mavx512bw", "-mavx512vl", "-mfma"]
_AVX512_VNNI = [*_AVX512, "-DSL_VNNI", "-mavx512vnni"]
# Explicit features instead of -march=native: cluster nodes with different CPUs often share one cache.
ISA_FLAGS = {
    "avx512-bf16": [*_AVX512_VNNI, "-DSL_AVX512_BF16", "-mavx512bf16"],
    "avx512-vnni": _AVX512_VNNI,
    "avx512": _AVX512,
    "avx-vnni": [*_AVX2, "-DSL_VNNI", "-mavxvnni"],
    "avx2": _AVX2,
    "portable": [],
}


GATES = ("plain", "screened")
PLAIN, SCREENED = range(2)
_MIN_SCREENED_TOKENS = 48
_SCREENED_HIDDEN = range(256, 2**16 + 1)  # below, there is too little to save; above, the margin is not derived


def find_compiler() -> tuple[list[str], str]:
    """The C++ compiler's command and version."""
    named = os.environ.get("CXX")
    for candidate in [shlex.split(named)] if named else [[name] for name in ("c++", "g++", "clang++")]:
        if shutil.which(candidate[0]) and (version := compiler_version(candidate)) is not None:
            return candidate, version
    cause = f"CXX={named} does not run" if named else "no C++ compiler was found"
    raise KernelError(f"{cause}; install g++ or clang++, or set CXX to one")


def _accepts(compiler: list[str], flags: list[str]) -> bool:
    probe = [*compiler, *flags, "-shared", "-x", "c++", os.devnull, "-o", os.devnull]
    return subprocess.run(probe, capture_output=True).returncode == 0


def _openmp_flags(compiler: list[str]) -> list[str]:
    # Either way the library binds to the OpenMP runtime that torch has loaded, and shares its threads.
    flags = ["-fopenmp"]
    if sys.platform == "darwin":
        flags = ["-Xpreprocessor", "-fopenmp", "-undefined", "dynamic_lookup"]
    if _accepts(compiler, flags):
        return flags
    logging.getLogger(__name__).warning(
        "%s has no OpenMP, so the CPU kernels will use one thread; install libomp, or set CXX=g++.", compiler[0]
    )
    return []


def build_cpu(name: str, flags: list[str]) -> Path:
    compiler, version = find_compiler()
    command = [*compiler, "-std=c++17", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast"]
    command += [*_openmp_flags(compiler), *flags, f"-I{SOURCES / 'include'}", str(SOURCES / "cpu" / "api.cpp")]
    # The CPU architecture is in the cache key because the portable flags are the same on ARM and x86.
    return build_library(f"cpu-{name}", command, version + os.uname().machine, [SOURCES / "cpu"])


def choose_gate(isa: str, tokens: int, gate: torch.Tensor, slots: int) -> int | None:
    """Selects the gate GEMM: PLAIN, SCREENED, or None for torch's."""
    hidden, is_bf16 = gate.shape[1], gate.dtype == torch.bfloat16
    # Matrix units (AMX, Apple's, ARM's bf16) are far faster than vector code, and torch's GEMM uses them.
    if isa == "portable" or (is_bf16 and cpu_has("amx_bf16")):
        return None if tokens > 3 else PLAIN
    # Rounding the weights to int16 needs enough tokens to amortise it, and more slots imply too many candidates.
    worth_screening = tokens >= _MIN_SCREENED_TOKENS and hidden in _SCREENED_HIDDEN and slots <= 128
    if worth_screening and int16_is_fast(isa) and not (is_bf16 and isa == "avx512-bf16"):
        return SCREENED
    # For large products MKL is faster than our GEMM on Intel CPUs, and slower on AMD's.
    return None if tokens >= 128 and hidden >= 1024 and not is_bf16 and is_intel() else PLAIN


def open_cpu() -> Library:
    share_cores()
    isa = cpu_isa()
    if isa == "avx-vnni" and not _accepts(find_compiler()[0], ISA_FLAGS[isa]):
        logging.getLogger(__name__).warning("The CPU kernels will use AVX2; for AVX-VNNI, set CXX to g++ 11 or newer.")
        isa = "avx2"
    return Library(build_cpu(isa, ISA_FLAGS[isa]), (torch.float32, torch.bfloat16), GATES, partial(choose_gate, isa))
