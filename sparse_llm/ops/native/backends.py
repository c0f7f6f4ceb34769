"""From a backend's name to its library."""

import functools
import logging
import runpy

import torch

from sparse_llm.ops.native.build import SOURCES, KernelError
from sparse_llm.ops.native.check import passing_routes
from sparse_llm.ops.native.cpu import open_cpu
from sparse_llm.ops.native.cuda import open_cuda
from sparse_llm.ops.native.library import Library
from sparse_llm.ops.native.routes import FastestRoute

BACKENDS = ("auto", "dense", "cpu", "cuda", "cuda-emulated")

# By backend and device. Tests add the same sources built in other ways.
opened: dict[tuple[str, torch.device], Library] = {}


def check_backend_name(backend: str) -> None:
    if backend not in BACKENDS:
        raise KernelError(f"there is no backend {backend!r}; use one of {', '.join(BACKENDS[:-1])}")


def open_library(backend: str, device: torch.device) -> Library:
    if (backend, device) not in opened:
        check_backend_name(backend)
        if device.type != ("cuda" if backend == "cuda" else "cpu"):
            raise KernelError(f"backend={backend} cannot run on {device}; use backend=auto")
        opened[backend, device] = open_cpu() if backend == "cpu" else _open_checked(backend, device)
    return opened[backend, device]


def open_unchecked(backend: str, device: torch.device) -> Library:
    if backend == "cuda-emulated":
        harness = SOURCES.parent / "tests" / "cuda" / "emulated.py"
        if not harness.exists():
            raise KernelError("backend=cuda-emulated lives with the tests, and needs a checkout; use backend=auto")
        return runpy.run_path(str(harness))["open_emulated"]()
    return open_cuda(device) if backend == "cuda" else open_cpu()


def _open_checked(backend: str, device: torch.device) -> Library:
    library = open_unchecked(backend, device)
    routes = passing_routes(library, device)
    if backend == "cuda":
        processors = torch.cuda.get_device_properties(device).multi_processor_count
        library.route = FastestRoute(library, routes, processors, torch.cuda.get_device_name(device))
    return library


@torch.compiler.assume_constant_result
def resolve_backend(backend: str, device: torch.device, dtype: torch.dtype) -> str:
    """The kernels that `backend` stands for, built and loaded. Only `auto` may come back as dense, and it says so."""
    if backend == "dense":
        return backend
    if backend == "auto":
        return _automatic_backend(device, dtype)
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    dtypes = open_library(backend, device).dtypes
    if dtype not in dtypes:
        names = " or ".join(str(name).removeprefix("torch.") for name in dtypes)
        raise KernelError(f"the {backend} kernels take {names}, not {dtype}; change the dtype")
    return backend


@functools.cache
def _automatic_backend(device: torch.device, dtype: torch.dtype) -> str:
    try:
        if device.type not in ("cpu", "cuda"):
            raise KernelError(f"there are no kernels for {device.type}")
        return resolve_backend(device.type, device, dtype)
    except KernelError as error:
        logging.getLogger(__name__).warning("The MLPs will run dense: %s.", error)
        return "dense"
