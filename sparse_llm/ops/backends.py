"""From a backend's name to its library."""

import functools
import logging

import torch

from sparse_llm.ops.build import KernelError
from sparse_llm.ops.cpu import open_cpu
from sparse_llm.ops.library import Library

BACKENDS = ("auto", "dense", "cpu", "cuda", "cuda-emulated")

# By backend and device. Tests add the same sources built in other ways.
opened: dict[tuple[str, torch.device], Library] = {}


def open_library(backend: str, device: torch.device) -> Library:
    if (backend, device) not in opened:
        if backend not in BACKENDS[2:]:
            raise KernelError(f"there is no backend {backend!r}; use one of {', '.join(BACKENDS[:-1])}")
        if device.type != ("cuda" if backend == "cuda" else "cpu"):
            raise KernelError(f"backend={backend} cannot run on {device}; use backend=auto")
        if backend != "cpu":
            raise KernelError("the CUDA kernels are not part of this version; use backend=dense")
        opened[backend, device] = open_cpu()
    return opened[backend, device]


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
