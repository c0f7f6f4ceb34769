"""Finds the CUDA toolkit, and builds and opens the CUDA library."""

import ctypes
import importlib.metadata
import logging
import os
import re
import shutil
import sysconfig
from pathlib import Path
from typing import NamedTuple

import torch

from sparse_llm.ops.native.build import SOURCES, KernelError, build_library, compiler_version
from sparse_llm.ops.native.library import GemmSelector, Library

ARCHITECTURES = ("80", "89", "90a", "100", "120")
GEMMS = ("mma.sync", "wgmma")
_INSTALL = "install the `cuda` extra (pip install '.[cuda]'), or with CUDA 12 the `cuda12` extra and set CUDA_HOME"


class Toolkit(NamedTuple):
    nvcc: Path
    release: tuple[int, int]
    version: str


def _installed_toolkits() -> list[Toolkit]:
    if home := os.environ.get("CUDA_HOME"):
        places = [Path(home, "bin", "nvcc")]
    else:
        places = sorted(Path(sysconfig.get_path("platlib"), "nvidia").glob("cu*/bin/nvcc"), reverse=True)
        places += [Path(found) for found in (shutil.which("nvcc"), "/usr/local/cuda/bin/nvcc") if found]
    toolkits = []
    for nvcc in places:
        version = compiler_version([str(nvcc)]) or ""
        if release := re.search(r"release (\d+)\.(\d+)", version):
            toolkits.append(Toolkit(nvcc, (int(release[1]), int(release[2])), version))
    return toolkits


def driver_release() -> tuple[int, int] | None:
    """The newest CUDA that the installed driver runs, or None without a driver."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
    version = ctypes.c_int()
    if driver.cuDriverGetVersion(ctypes.byref(version)):
        return None
    return version.value // 1000, version.value % 1000 // 10


def find_toolkit() -> Toolkit:
    toolkits, driver = _installed_toolkits(), driver_release()
    if not toolkits:
        home = os.environ.get("CUDA_HOME")
        raise KernelError(f"nvcc was not found{f' in CUDA_HOME={home}' if home else ''}; {_INSTALL}")
    # We ship machine code and no PTX, so only the major versions must agree.
    for toolkit in toolkits:
        if driver is None or toolkit.release[0] <= driver[0]:
            return toolkit
    assert driver is not None
    raise KernelError(
        f"{toolkits[0].nvcc} is CUDA {toolkits[0].release[0]}.{toolkits[0].release[1]} but the driver runs only up to "
        f"CUDA {driver[0]}.{driver[1]}; update the driver, or set CUDA_HOME to a CUDA {driver[0]} toolkit"
    )


def find_cutlass() -> tuple[Path, str] | None:
    """CUTLASS's headers and version."""
    try:
        package = importlib.metadata.distribution("nvidia-cutlass")
    except importlib.metadata.PackageNotFoundError:
        return None
    return Path(str(package.locate_file("cutlass_library/source/include"))), package.version


def architecture_for(capability: tuple[int, int]) -> str:
    """The architecture to compile for. Machine code also runs on later GPUs of the same major version."""
    major, minor = capability
    if major < 8:
        raise KernelError(f"the CUDA kernels need compute capability 8.0 (Ampere) or later, not {major}.{minor}")
    return {(8, 9): "89", (9, 0): "90a"}.get(capability, f"{major}0")


def check_architecture(architecture: str) -> str:
    if not re.fullmatch(r"(8\d|9\d|1\d\d)a?", architecture):
        raise KernelError(f"{architecture!r} is not a supported architecture; use {', '.join(ARCHITECTURES)}")
    return architecture


def gemms_for(capability: tuple[int, int]) -> tuple[str, ...]:
    """The gate GEMMs that a build for this GPU has."""
    return GEMMS[: 1 + (capability == (9, 0) and find_cutlass() is not None)]


def build_cuda(architecture: str) -> Path:
    """Builds the CUDA library; needs no GPU. The log beside it has each kernel's registers and spills."""
    toolkit, folder = find_toolkit(), SOURCES / "cuda"
    # Without NDEBUG, CUTLASS's assertions make ptxas serialise every WGMMA.
    command = [str(toolkit.nvcc), "-std=c++17", "-O3", "-DNDEBUG", "-shared", "-Xcompiler=-fPIC,-fvisibility=hidden"]
    command += ["-lineinfo"]  # so that compute-sanitizer and ncu name source lines; the code stays the same
    command += ["-Xptxas=-v", f"-gencode=arch=compute_{architecture},code=sm_{architecture}"]
    # Our static CUDA runtime must not be mistaken for torch's. NVIDIA's wheels keep it in lib/, not lib64/.
    command += ["-Xlinker=--exclude-libs,ALL", f"-L{toolkit.nvcc.parents[1] / 'lib'}"]
    command += [f"-I{SOURCES / 'include'}", f"-I{folder}", str(folder / "api.cu")]
    version = toolkit.version
    if architecture == "90a":
        if cutlass := find_cutlass():
            command += ["-DSL_HOPPER", "--expt-relaxed-constexpr", f"-I{cutlass[0]}", str(folder / "gate_hopper.cu")]
            version += cutlass[1]
        else:
            logging.getLogger(__name__).warning(
                "Building without the WGMMA kernel: it needs CUTLASS, from the `cuda` or the `cuda12` extra."
            )
    return build_library(f"cuda-sm{architecture}", command, version + os.uname().machine, [folder])


def fixed_gemm(gemm: int) -> GemmSelector:
    """Always selects this GEMM, unless rows are not 16-byte aligned: those need torch's."""
    return lambda tokens, gate, slots: None if gate.shape[1] % 8 else gemm


def open_cuda(device: torch.device) -> Library:
    if torch.version.hip:
        raise KernelError("the CUDA kernels need an NVIDIA GPU")
    capability = torch.cuda.get_device_capability(device)
    return Library(build_cuda(architecture_for(capability)), (torch.bfloat16,), gemms_for(capability), fixed_gemm(0))
