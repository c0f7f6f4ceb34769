"""Builds and opens the CPU library."""

import logging
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import torch

from sparse_llm.ops.native.build import SOURCES, KernelError, build_library, compiler_version
from sparse_llm.ops.native.hardware import cpu_has, cpu_isa
from sparse_llm.ops.native.library import Library

_AVX512 = ["-DSL_AVX512", "-mavx512f", "-mavx512bw", "-mavx512vl", "-mfma"]
# Named features and not -march=native: a cluster's unlike nodes often share one cache.
ISA_FLAGS = {
    "avx512-bf16": [*_AVX512, "-DSL_AVX512_BF16", "-mavx512bf16"],
    "avx512": _AVX512,
    "avx2": ["-DSL_AVX2", "-mavx2", "-mfma"],
    "portable": [],
}


def find_compiler() -> tuple[list[str], str]:
    """The C++ compiler's command and version."""
    named = os.environ.get("CXX")
    for candidate in [shlex.split(named)] if named else [[name] for name in ("c++", "g++", "clang++")]:
        if shutil.which(candidate[0]) and (version := compiler_version(candidate)) is not None:
            return candidate, version
    cause = f"CXX={named} does not run" if named else "no C++ compiler was found"
    raise KernelError(f"{cause}; install g++ or clang++, or set CXX to one")


def _openmp_flags(compiler: list[str]) -> list[str]:
    # Either way the library binds to the OpenMP runtime that torch has loaded, and shares its threads.
    flags = ["-fopenmp"]
    if sys.platform == "darwin":
        flags = ["-Xpreprocessor", "-fopenmp", "-undefined", "dynamic_lookup"]
    probe = [*compiler, *flags, "-shared", "-x", "c++", os.devnull, "-o", os.devnull]
    if subprocess.run(probe, capture_output=True).returncode == 0:
        return flags
    logging.getLogger(__name__).warning(
        "%s has no OpenMP, so the CPU kernels will use one thread; install libomp, or set CXX=g++.", compiler[0]
    )
    return []


def build_cpu(name: str, flags: list[str]) -> Path:
    compiler, version = find_compiler()
    command = [*compiler, "-std=c++17", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast"]
    command += [*_openmp_flags(compiler), *flags, f"-I{SOURCES / 'include'}", str(SOURCES / "cpu" / "api.cpp")]
    # The machine's name is in the key because the portable flags are the same on ARM and x86.
    return build_library(f"cpu-{name}", command, version + os.uname().machine, [SOURCES / "cpu"])


def open_cpu() -> Library:
    isa = cpu_isa()

    def route(tokens: int, gate: torch.Tensor) -> int | None:
        # Matrix units (AMX, Apple's, ARM's bf16) leave vector code far behind, and torch's GEMM uses them.
        matrix_units = isa == "portable" or (gate.dtype == torch.bfloat16 and cpu_has("amx_bf16"))
        return None if matrix_units and tokens > 3 else 0

    return Library(build_cpu(isa, ISA_FLAGS[isa]), (torch.float32, torch.bfloat16), (isa,), route)
