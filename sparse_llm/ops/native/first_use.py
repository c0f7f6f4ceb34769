"""The check of the CUDA kernels before their first use on a kind of GPU.

A fault ends a process's use of the GPU, so each part is tried in a child: the sparse kernels, and each gate GEMM.
"""

import logging
import os
import runpy
import subprocess
import sys

import torch

from sparse_llm.ops.native.build import SOURCES, KernelError, remembered
from sparse_llm.ops.native.check import Shape, check_kernels
from sparse_llm.ops.native.cpu import open_cpu
from sparse_llm.ops.native.cuda import GEMMS, driver_release, open_cuda
from sparse_llm.ops.native.hardware import device_name
from sparse_llm.ops.native.library import Library

log = logging.getLogger(__name__)

_SECONDS = 300  # a wrong barrier hangs
_NO_DEVICE = 3
_ADVICE = "run `sparse-llm doctor` and report its file"


def open_unchecked(backend: str, device: torch.device) -> Library:
    if backend == "cuda-emulated":
        harness = SOURCES.parent / "tests" / "cuda" / "emulated.py"
        if not harness.exists():
            raise KernelError("backend=cuda-emulated lives with the tests, and needs a checkout; use backend=auto")
        return runpy.run_path(str(harness))["open_emulated"]()
    return open_cuda(device) if backend == "cuda" else open_cpu()


def allowed_routes(library: Library) -> list[int]:
    setting = os.environ.get("SPARSE_LLM_CUDA_GEMMS") or ",".join(GEMMS)
    names = {name.strip() for name in setting.split(",")}
    if not names <= {*GEMMS, "torch"}:
        raise KernelError(f"SPARSE_LLM_CUDA_GEMMS={setting} is not valid; list some of {', '.join(GEMMS)} and torch")
    return [route for route, name in enumerate(library.gemms) if name in names]


def passing_routes(backend: str, library: Library, device: torch.device) -> list[int]:
    """The gate GEMMs that may be used. Raises if any other kernel fails."""
    routes = []
    for route in (None, *allowed_routes(library)):
        try:
            _check_once(backend, library, device, route)
        except KernelError as problem:
            if route is None:
                raise KernelError(f"{problem}; {_ADVICE}") from problem
            log.warning("Another GEMM will be used: %s; please %s.", problem, _ADVICE)
        else:
            routes += [] if route is None else [route]
    return routes


def _check_once(backend: str, library: Library, device: torch.device, route: int | None) -> None:
    """Only a pass is remembered: a failure may be the moment's, such as a GPU that was full."""

    def check() -> bool:
        _check_in_child(backend, library, device, route)
        return True

    remembered(library.path, ("passed", device_name(device), driver_release(), route), check)


def _check_in_child(backend: str, library: Library, device: torch.device, route: int | None) -> None:
    part = "the sparse kernels" if route is None else f"the {library.gemms[route]} GEMM"
    command = [
        sys.executable,
        "-c",
        f"import {__name__} as check; check.main()",
        backend,
        str(device),
        *([] if route is None else [str(route)]),
    ]
    # The package may be a checkout that only this process has on its path.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, errors="replace", timeout=_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise KernelError(f"the check of {part} did not end within {_SECONDS} s") from None
    if done.returncode == _NO_DEVICE:
        log.warning("No second process can open %s, so %s will be checked in this one.", device, part)
        check_part(library, device, route)
    elif done.returncode:
        cause = (done.stdout.strip() or done.stderr.strip() or f"exit code {done.returncode}").splitlines()[-1]
        raise KernelError(f"the check of {part} failed: {cause}")


def shapes_for(processors: int) -> list[Shape]:
    """The second is the paper's block, with three tiles or more for each persistent block of the WGMMA kernel."""
    return [(5, 72, 300), (128 * -(-3 * processors // 22) + 7, 2048, 5632)]


def check_part(library: Library, device: torch.device, route: int | None) -> None:
    shapes = [(5, 72, 300), (40, 24, 300)]  # the emulated device is too slow for more
    if device.type == "cuda":
        shapes = shapes_for(torch.cuda.get_device_properties(device).multi_processor_count)
    for shape in shapes:
        for result in check_kernels(library, device, torch.bfloat16, shape, [] if route is None else [route]):
            if not result.passed:
                raise KernelError(
                    f"the kernel '{result.kernel}' disagrees with dense PyTorch (error {result.error:.2g})"
                )
            if route is not None:
                break  # the rest is the other part's


def main() -> None:
    """The child."""
    backend, name, *route = sys.argv[1:]
    device = torch.device(name)
    try:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        torch.zeros(1, device=device)
    except RuntimeError:  # as in exclusive-process mode
        sys.exit(_NO_DEVICE)
    try:
        check_part(open_unchecked(backend, device), device, int(route[0]) if route else None)
    except RuntimeError as error:
        print(str(error).strip().partition("\n")[0])
        sys.exit(1)
