"""Checks the CUDA kernels against PyTorch before their first use on a GPU model.

A CUDA fault makes the GPU unusable for the whole process, so the checks run in subprocesses: one for the sparse
kernels (`gemm=None`), and one for each gate GEMM.
"""

import logging
import os
import runpy
import subprocess
import sys

import torch

from sparse_llm.ops.native.build import SOURCES, KernelError, cached_result
from sparse_llm.ops.native.check import Shape, check_kernels
from sparse_llm.ops.native.cpu import open_cpu
from sparse_llm.ops.native.cuda import GEMMS, driver_release, open_cuda
from sparse_llm.ops.native.hardware import device_name
from sparse_llm.ops.native.library import Library

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 300  # a wrong barrier hangs
_NO_DEVICE = 3  # the subprocess's exit code when it cannot open the GPU
_ADVICE = "run `sparse-llm doctor` and attach its file to a bug report"


def open_unchecked(backend: str, device: torch.device) -> Library:
    if backend == "cuda-emulated":
        harness = SOURCES.parent / "tests" / "cuda" / "emulated.py"
        if not harness.exists():
            raise KernelError("backend=cuda-emulated is part of the tests and needs a checkout; use backend=auto")
        return runpy.run_path(str(harness))["open_emulated"]()
    return open_cuda(device) if backend == "cuda" else open_cpu()


def allowed_gemms(library: Library) -> list[int]:
    setting = os.environ.get("SPARSE_LLM_CUDA_GEMMS") or ",".join(GEMMS)
    names = {name.strip() for name in setting.split(",")}
    if not names <= {*GEMMS, "torch"}:
        raise KernelError(f"SPARSE_LLM_CUDA_GEMMS={setting} is not valid; list some of {', '.join(GEMMS)} and torch")
    return [gemm for gemm, name in enumerate(library.gemms) if name in names]


def passing_gemms(backend: str, library: Library, device: torch.device) -> list[int]:
    """The gate GEMMs that may be used. Raises if any other kernel fails."""
    gemms = []
    for gemm in (None, *allowed_gemms(library)):
        try:
            _check_once(backend, library, device, gemm)
        except KernelError as problem:
            if gemm is None:
                raise KernelError(f"{problem}; {_ADVICE}") from problem
            log.warning("Another GEMM will be used: %s; please %s.", problem, _ADVICE)
        else:
            gemms += [] if gemm is None else [gemm]
    return gemms


def _check_once(backend: str, library: Library, device: torch.device, gemm: int | None) -> None:
    """Only a pass is cached: a failure may be temporary, such as a GPU that was out of memory."""

    def check() -> bool:
        _check_in_subprocess(backend, library, device, gemm)
        return True

    cached_result(library.path, ("passed", device_name(device), driver_release(), gemm), check)


def _check_in_subprocess(backend: str, library: Library, device: torch.device, gemm: int | None) -> None:
    part = "the sparse kernels" if gemm is None else f"the {library.gemms[gemm]} GEMM"
    command = [
        sys.executable,
        "-c",
        f"import {__name__} as check; check.main()",
        backend,
        str(device),
        *([] if gemm is None else [str(gemm)]),
    ]
    # The package may be a checkout that only this process has on its path.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, errors="replace", timeout=_TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise KernelError(f"the check of {part} timed out after {_TIMEOUT_SECONDS} s") from None
    if done.returncode == _NO_DEVICE:
        log.warning("A second process cannot open %s, so %s will be checked in this one.", device, part)
        check_part(library, device, gemm)
    elif done.returncode:
        cause = (done.stdout.strip() or done.stderr.strip() or f"exit code {done.returncode}").splitlines()[-1]
        raise KernelError(f"the check of {part} failed: {cause}")


def shapes_to_check(sm_count: int) -> list[Shape]:
    """A small odd shape, and the paper's block with at least three tiles per persistent block of the WGMMA kernel."""
    return [(5, 72, 300), (128 * -(-3 * sm_count // 22) + 7, 2048, 5632)]


def check_part(library: Library, device: torch.device, gemm: int | None) -> None:
    shapes = [(5, 72, 300), (40, 24, 300)]  # the emulated device is too slow for more
    if device.type == "cuda":
        shapes = shapes_to_check(torch.cuda.get_device_properties(device).multi_processor_count)
    for shape in shapes:
        for result in check_kernels(library, device, torch.bfloat16, shape, [] if gemm is None else [gemm]):
            if not result.passed:
                raise KernelError(
                    f"the kernel '{result.kernel}' disagrees with dense PyTorch (error {result.error:.2g})"
                )
            if gemm is not None:
                break  # the sparse kernels have their own check


def main() -> None:
    """Entry point of the subprocess."""
    backend, name, *gemm = sys.argv[1:]
    device = torch.device(name)
    try:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        torch.zeros(1, device=device)
    except RuntimeError:  # as in exclusive-process mode
        sys.exit(_NO_DEVICE)
    try:
        check_part(open_unchecked(backend, device), device, int(gemm[0]) if gemm else None)
    except RuntimeError as error:
        print(str(error).strip().partition("\n")[0])
        sys.exit(1)
