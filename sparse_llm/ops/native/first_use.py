"""Checks a library's parts against PyTorch, and remembers the verdicts. A GPU's kernels must pass before they are used.

A CUDA fault makes the GPU unusable for the whole process, and a wrong barrier hangs. So each part is checked in a
subprocess with a time limit: the sparse kernels (`gemm=None`), and then each gate GEMM.
"""

import contextlib
import json
import logging
import os
import runpy
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from sparse_llm.errors import one_line
from sparse_llm.ops.native.build import SOURCES, KernelError, cached_result, result_file
from sparse_llm.ops.native.check import Shape, check_kernels
from sparse_llm.ops.native.cpu import open_cpu
from sparse_llm.ops.native.cuda import GEMMS, driver_release, open_cuda
from sparse_llm.ops.native.hardware import device_name
from sparse_llm.ops.native.library import Library

log = logging.getLogger(__name__)

# For each kernel, from when the subprocess has opened the device: imports from a network disk can take minutes.
_GEMM_SECONDS, _SPARSE_SECONDS = 30, 90
_PROCESS_SECONDS = 600
_NO_DEVICE, _NO_MEMORY = 3, 4  # the subprocess's exit codes
_ADVICE = "run `sparse-llm doctor` and attach its file to a bug report"


class Row(NamedTuple):
    shape: Sequence[int]
    dtype: str
    kernel: str
    error: float
    passed: bool


class Verdict(NamedTuple):
    rows: list[Row]
    failure: str | None


def open_unchecked(backend: str, device: torch.device) -> Library:
    if backend == "cuda-emulated":
        harness = SOURCES.parent / "tests" / "cuda" / "emulated.py"
        if not harness.exists():
            raise KernelError("backend=cuda-emulated is part of the tests and needs a checkout; use backend=auto")
        return runpy.run_path(str(harness))["open_emulated"]()
    return open_cuda(device) if backend == "cuda" else open_cpu()


def allowed_gemms(names: Sequence[str]) -> list[int]:
    """Of a library's gate GEMMs, those that the user has not turned off."""
    setting = os.environ.get("SPARSE_LLM_CUDA_GEMMS") or ",".join(GEMMS)
    listed = {name.strip() for name in setting.split(",")}
    if not listed <= {*GEMMS, "torch"}:
        raise KernelError(f"SPARSE_LLM_CUDA_GEMMS={setting} is not valid; list some of {', '.join(GEMMS)} and torch")
    return [gemm for gemm, name in enumerate(names) if name in listed or name not in GEMMS]


def passing_gemms(backend: str, library: Library, device: torch.device) -> list[int]:
    """The gate GEMMs that may be used. Raises if any other kernel fails.

    The CPU's kernels are tested on real processors, so they are checked only on request.
    """
    gemms = []
    for gemm in (None, *allowed_gemms(library.gemms)):
        try:
            failure = known_failure(library, device, gemm)
            if not failure and backend != "cpu":
                failure = check_once(backend, library, device, gemm).failure
        except KernelError as problem:
            failure = str(problem)
        if failure and gemm is None:
            raise KernelError(f"{failure}; {_ADVICE}")
        if failure:
            log.warning("Another GEMM will be used: %s; please %s.", failure, _ADVICE)
        elif gemm is not None:
            gemms.append(gemm)
    return gemms


def _key(device: torch.device, gemm: int | None) -> object:
    return "verdict", device_name(device), driver_release(), gemm


def known_failure(library: Library, device: torch.device, gemm: int | None) -> str | None:
    with contextlib.suppress(OSError, ValueError):
        if failure := Verdict(*json.loads(result_file(library.path, _key(device, gemm)).read_text())).failure:
            return f"{failure}, as remembered until `sparse-llm kernels check` passes"
    return None


def check_once(
    backend: str, library: Library, device: torch.device, gemm: int | None, anew_on: Sequence[Shape] | None = None
) -> Verdict:
    """One process checks while the others wait for its verdict. With `anew_on`, it checks again, on those shapes too.

    A lack of memory is raised and not remembered, since another job may be the cause.
    """
    shapes = [*_first_shapes(device), *(anew_on or ())]
    rows, failure = cached_result(
        library.path,
        _key(device, gemm),
        lambda: _check_in_subprocess(backend, library, device, gemm, shapes),
        refresh=anew_on is not None,
    )
    return Verdict([Row(*row) for row in rows], failure)


def _check_in_subprocess(
    backend: str, library: Library, device: torch.device, gemm: int | None, shapes: list[Shape]
) -> Verdict:
    part = "the sparse kernels" if gemm is None else f"the {library.gemms[gemm]} GEMM"
    seconds = _SPARSE_SECONDS if gemm is None else _GEMM_SECONDS
    request = json.dumps([backend, str(device), gemm, shapes, seconds])
    command = [sys.executable, "-c", f"import {__name__} as check; check.main()", request]
    # The package may be a checkout that only this process has on its path.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, errors="replace", timeout=_PROCESS_SECONDS
        )
    except subprocess.TimeoutExpired:
        return Verdict([], f"the check of {part} did not end within {_PROCESS_SECONDS} s")
    if done.returncode == _NO_MEMORY:
        raise KernelError(f"the check of {part} ran out of memory on {device}")
    if -done.returncode in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):  # which says nothing about the kernels
        raise KernelError(f"the check of {part} was ended by {signal.Signals(-done.returncode).name}")
    if done.returncode == _NO_DEVICE:
        log.warning("A second process cannot open %s, so %s will be checked in this one.", device, part)
        return verdict_of(list(check_part(library, device, gemm, shapes)))
    rows = [Row(*json.loads(line)) for line in done.stdout.splitlines() if line.startswith("[[")]
    if done.returncode == -signal.SIGALRM:
        return Verdict(rows, f"the check of {part} hung for {seconds} s")
    if done.returncode:
        cause = (done.stderr.strip() or f"exit code {done.returncode}").splitlines()[-1]
        return Verdict(rows, f"the check of {part} failed: {cause}")
    return verdict_of(rows)


def verdict_of(rows: list[Row]) -> Verdict:
    wrong = (row for row in rows if not row.passed)
    failures = (f"the kernel '{row.kernel}' disagrees with dense PyTorch (error {row.error:.2g})" for row in wrong)
    return Verdict(rows, next(failures, None))


def shapes_to_check(sm_count: int) -> list[Shape]:
    """A small odd shape, and the paper's block with at least three tiles per persistent block of the WGMMA kernel."""
    return [(5, 72, 300), (128 * -(-3 * sm_count // 22) + 7, 2048, 5632)]


def _first_shapes(device: torch.device) -> list[Shape]:
    if device.type == "cuda":
        return shapes_to_check(torch.cuda.get_device_properties(device).multi_processor_count)
    return [(5, 72, 300), (40, 24, 300)]  # the emulated device is too slow for more


def check_part(library: Library, device: torch.device, gemm: int | None, shapes: Sequence[Shape]) -> Iterator[Row]:
    """Ends at the first wrong kernel, since later ones read its output."""
    for shape in shapes:
        for dtype in library.dtypes:
            for result in check_kernels(library, device, dtype, shape, [] if gemm is None else [gemm], gemm is None):
                yield Row(shape, str(dtype).removeprefix("torch."), result.kernel, result.error, result.passed)
                if not result.passed:
                    return


def main() -> None:
    """Entry point of the subprocess."""
    backend, name, gemm, shapes, seconds = json.loads(sys.argv[1])
    device = torch.device(name)
    try:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        torch.zeros(1, device=device)
    except RuntimeError:  # as in exclusive-process mode
        sys.exit(_NO_DEVICE)
    try:
        library = open_unchecked(backend, device)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)  # which ends a process even while it waits for a kernel
        signal.alarm(seconds)
        for row in check_part(library, device, gemm, shapes):
            print(json.dumps(row), flush=True)
            signal.alarm(seconds)
    except torch.OutOfMemoryError:
        sys.exit(_NO_MEMORY)
    except RuntimeError as error:
        sys.exit(one_line(error))
