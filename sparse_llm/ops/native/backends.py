"""Resolves a backend name, such as `auto` or `cpu`, to a loaded kernel library."""

import functools
import logging

import torch

from sparse_llm.ops.native.build import KernelError
from sparse_llm.ops.native.first_use import open_unchecked, passing_gemms
from sparse_llm.ops.native.gemm_autotune import GemmAutotuner
from sparse_llm.ops.native.library import Library

BACKENDS = ("auto", "dense", "cpu", "cuda", "cuda-emulated")

# Loaded libraries, by backend and device. Tests register other builds of the same sources here.
opened: dict[tuple[str, torch.device], Library] = {}


def check_backend_name(backend: str) -> None:
    if backend not in BACKENDS:
        raise KernelError(f"there is no backend {backend!r}; use one of {', '.join(BACKENDS[:-1])}")


def open_library(backend: str, device: torch.device) -> Library:
    if (backend, device) not in opened:
        check_backend_name(backend)
        if device.type != ("cuda" if backend == "cuda" else "cpu"):
            raise KernelError(f"backend={backend} cannot run on {device}; use backend=auto")
        opened[backend, device] = _open_checked(backend, device)
    return opened[backend, device]


def _open_checked(backend: str, device: torch.device) -> Library:
    library = open_unchecked(backend, device)
    gemms = library.usable_gemms = passing_gemms(backend, library, device)
    if backend == "cuda":
        sm_count = torch.cuda.get_device_properties(device).multi_processor_count
        library.select_gemm = GemmAutotuner(library, gemms, sm_count, torch.cuda.get_device_name(device))
    elif len(gemms) < len(library.gemms):
        select = library.select_gemm
        library.select_gemm = lambda *call: gemm if (gemm := select(*call)) in gemms else None
    return library


@torch.compiler.assume_constant_result
def resolve_backend(backend: str, device: torch.device, dtype: torch.dtype, grouped: bool = False) -> str:
    """Resolves `backend` and builds and loads its library. Only `auto` may fall back to dense, with a warning.

    On a GPU, an MLP with a `grouped` gate runs on torch's own kernels, and needs no library.
    """
    if backend == "dense":
        return backend
    if backend == "auto":
        return _automatic_backend(device, dtype, grouped)
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    is_torchs = grouped and (backend, device.type) in (("cuda", "cuda"), ("cuda-emulated", "cpu"))
    dtypes = (torch.bfloat16,) if is_torchs else open_library(backend, device).dtypes
    if dtype not in dtypes:
        names = " or ".join(str(name).removeprefix("torch.") for name in dtypes)
        raise KernelError(f"the {backend} kernels take {names}, not {dtype}; change the dtype")
    return backend


def best_backend(device: torch.device, dtype: torch.dtype, grouped: bool = False) -> tuple[str, str | None]:
    """The backend that `auto` resolves to and, if that is `dense`, the reason."""
    try:
        if device.type not in ("cpu", "cuda"):
            raise KernelError(f"there are no kernels for {device.type}")
        return resolve_backend(device.type, device, dtype, grouped), None
    except KernelError as error:
        return "dense", str(error)


@functools.cache
def _automatic_backend(device: torch.device, dtype: torch.dtype, grouped: bool = False) -> str:
    backend, reason = best_backend(device, dtype, grouped)
    if reason:
        logging.getLogger(__name__).warning("The MLPs will run dense: %s.", reason)
    return backend
