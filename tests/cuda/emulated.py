"""`backend="cuda-emulated"`: the CUDA sources and their launch code, compiled for the host."""

import os
from pathlib import Path

import torch

from sparse_llm.ops.native.build import SOURCES, build_library
from sparse_llm.ops.native.cpu import find_compiler
from sparse_llm.ops.native.cuda import GEMMS, find_cutlass, find_toolkit, fixed_gemm
from sparse_llm.ops.native.library import Library

EMULATOR = Path(__file__).with_name("emulator")
_COMMON = ["-std=c++17", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing", "-U_FORTIFY_SOURCE"]


def _build(name, arguments, folders):
    compiler, version = find_compiler()
    includes = [f"-I{folder}" for folder in (*folders, SOURCES / "include")]
    return build_library(name, [*compiler, *_COMMON, "-O2", *includes, *map(str, arguments)], version, folders)


def cute_includes():
    """CuTe needs the toolkit's headers, also on the host."""
    toolkit = next(
        root for root in (find_toolkit().nvcc.parents[1], Path("/usr/local/cuda")) if (root / "include/cuda.h").exists()
    )
    return [f"-isystem{folder}" for folder in (find_cutlass()[0], toolkit / "include", toolkit / "include" / "cccl")]


def open_emulated(flags=(), hopper=False):
    """With `hopper`, the gate GEMM ends in the sm_90a epilogue."""
    # Tests of faults point this at a damaged copy of the sources.
    damaged = os.environ.get("SPARSE_LLM_TEST_CUDA_SOURCES")
    sources, device = Path(damaged or SOURCES / "cuda"), EMULATOR / "device"
    if damaged:
        flags = [*flags, "-O0"]  # it runs only until the fault shows, so compiling is most of the time
    # Without sanitizers, which cannot follow the scheduler from stack to stack.
    scheduler = [device / "grid.cpp", device / "fragments.cpp", "-fvisibility=default", "-ffp-contract=off"]
    arguments = [*flags, "-x", "c++", sources / "api.cu", "-x", "none", _build("emulator", scheduler, [device])]
    if hopper:
        # -fpermissive: templates of CUTLASS that are never used here name device intrinsics.
        driver = [
            *flags,
            *cute_includes(),
            "-fvisibility=default",
            "-fpermissive",
            "-w",
            EMULATOR / "cute" / "hopper.cpp",
        ]
        arguments += ["-DSL_HOPPER", _build("emulated-hopper", driver, [device, sources, EMULATOR / "cute"])]
    path = _build("cuda-emulated", arguments, [device, EMULATOR / "runtime", sources])
    return Library(path, (torch.bfloat16,), GEMMS[: 1 + hopper], fixed_gemm(int(hopper)))
