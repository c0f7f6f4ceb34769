"""Every way to build and run the kernels that the op suite covers."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

from sparse_llm.ops import KernelError
from sparse_llm.ops.native import backends
from sparse_llm.ops.native.cpu import GATES, ISA_FLAGS, PLAIN, SCREENED, build_cpu, find_compiler
from sparse_llm.ops.native.cuda import find_cutlass, find_toolkit, fixed_gemm, open_cuda
from sparse_llm.ops.native.hardware import CPU_ISAS, cpu_has
from sparse_llm.ops.native.library import Library
from tests.cuda.emulated import open_emulated

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
# In a process that run_sanitized started, the name of the one library to build under the sanitizers and test.
SANITIZED = os.environ.get("SPARSE_LLM_TEST_SANITIZE")
# Compiling takes longer than the tests run, and -Og compiles several times faster than -O1, here and with SIMDe.
SANITIZER_FLAGS = ["-Og", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if SANITIZED else []
# Together these reach every AVX-512 and VNNI branch of kernels/cpu/simd.h.
SIMDE_IN_CI = {
    "avx512-bf16": [torch.float32, torch.bfloat16],
    "avx512": [torch.bfloat16],
    "avx-vnni": [torch.float32],
    "avx2": [torch.bfloat16],
}


@dataclass(frozen=True)
class Target:
    backend: str
    device: torch.device
    dtype: torch.dtype


def unavailable(reason):
    """CI installs everything, so there a missing tool is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def has_header(name):
    command = [*find_compiler()[0], "-E", "-x", "c++", "-", "-o", os.devnull]
    return subprocess.run(command, input=f"#include <{name}>".encode(), capture_output=True).returncode == 0


def cpu_library(isa, extra_flags=()):
    flags = ISA_FLAGS[isa]
    if not cpu_has(*CPU_ISAS[isa]):
        if not has_header("simde/x86/avx512/dpbf16.h"):
            unavailable(f"this processor lacks {isa}; install SIMDe (libsimde-dev) to emulate it")
        shim = Path(__file__).with_name("simde")
        flags = [*(flag for flag in flags if flag.startswith("-D")), f"-I{shim}", "-Og", "-Wno-psabi"]
    path = build_cpu(isa, [*flags, *SANITIZER_FLAGS, *extra_flags])
    # VNNI changes nothing but the screen, so those builds send the whole op suite through it.
    return Library(path, (torch.float32, torch.bfloat16), GATES, lambda *_: SCREENED if "vnni" in isa else PLAIN)


def require_cutlass():
    try:
        find_toolkit()
    except KernelError as error:
        unavailable(str(error))
    if find_cutlass() is None:
        unavailable("needs CUTLASS: pip install '.[cuda]'")


def gpu_library(gemm):
    if not torch.cuda.is_available():
        pytest.skip("needs an NVIDIA GPU")
    library = open_cuda(GPU)
    if gemm >= len(library.gemms):
        pytest.skip("needs a Hopper GPU and CUTLASS")
    library.select_gemm = fixed_gemm(gemm)
    return library


def make_library(name):
    if name.startswith("gpu"):
        return gpu_library(gemm=int(name == "gpu-wgmma"))
    if name == "cuda-emulated":
        return open_emulated(SANITIZER_FLAGS)
    return cpu_library(name)


def open_target(name, dtype):
    backend, device = f"test/{name}", GPU if name.startswith("gpu") else CPU
    if (backend, device) not in backends.opened:
        backends.opened[backend, device] = make_library(name)
    return Target(backend, device, dtype)


def needs_simde(name):
    return name in CPU_ISAS and not cpu_has(*CPU_ISAS[name])


def marks_for(name, dtype=None):
    """The quick subset keeps to the instruction sets that this processor has, and CI to a sample of the others."""
    if needs_simde(name):
        in_ci = name in SIMDE_IN_CI and dtype in (None, *SIMDE_IN_CI[name])
        return [pytest.mark.slow] if in_ci else [pytest.mark.slow, pytest.mark.exhaustive]
    return [] if name in CPU_ISAS and name != "portable" else [pytest.mark.slow]


CPU_TARGETS = [
    pytest.param((isa, dtype), id=f"{isa}-{label}", marks=marks_for(isa, dtype))
    for isa in CPU_ISAS
    for label, dtype in (("fp32", torch.float32), ("bf16", torch.bfloat16))
]
TARGETS = CPU_TARGETS + [
    pytest.param((name, torch.bfloat16), id=name, marks=marks_for(name))
    for name in ("cuda-emulated", "gpu-mma", "gpu-wgmma")
]
if SANITIZED:
    TARGETS = [param for param in TARGETS if param.values[0][0] == SANITIZED]
