"""Whether this machine has a GPU that PyTorch cannot use, and torch's settings for one that it can."""

import contextlib
import os
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

from sparse_llm.ops.native.cuda import driver_release

_ROOT = Path("/")
_ALLOCATOR_VARIABLES = ("PYTORCH_ALLOC_CONF", "PYTORCH_CUDA_ALLOC_CONF")


def unusable_gpu() -> str | None:
    """The cause and its cure, as "cause; cure". None if PyTorch can use a GPU, or there is none, or all are hidden."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        if torch.cuda.is_available() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
            return None
    problem = f"This machine has a GPU that PyTorch {torch.__version__} cannot use"
    if not _driver_lists_a_gpu():
        return f"{problem}: no NVIDIA driver is loaded; install the driver" if _has_gpu_without_driver() else None
    if (built_for := torch.version.cuda) is None:
        return f"{problem}: it is a build without CUDA; install a CUDA build of PyTorch"
    if (driver := driver_release()) and driver[0] < int(built_for.partition(".")[0]):
        return (
            f"{problem}: it needs CUDA {built_for}, and the driver runs only up to CUDA {driver[0]}.{driver[1]}; "
            f"update the driver, or install a PyTorch built for CUDA {driver[0]}"
        )
    said = " ".join(str(warned[0].message).split()).rstrip(".") if warned else "CUDA does not start"
    return f"{problem}: {said}; check the driver with nvidia-smi"


def _driver_lists_a_gpu() -> bool:
    if torch.cuda.device_count() or any((_ROOT / "dev").glob("nvidia[0-9]*")):  # the count is NVML's, not CUDA's
        return True
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        return b"GPU " in subprocess.run(["nvidia-smi", "-L"], capture_output=True, check=True, timeout=30).stdout
    return False


def _has_gpu_without_driver() -> bool:
    """With a driver loaded, a GPU that only the bus shows is the host's, and was not given to this container."""
    with contextlib.suppress(OSError):
        return not (_ROOT / "sys/module/nvidia").exists() and any(
            (device / "vendor").read_text().strip() == "0x10de" and (device / "class").read_text().startswith("0x03")
            for device in (_ROOT / "sys/bus/pci/devices").iterdir()
        )
    return False


@contextlib.contextmanager
def without_cudnn_attention() -> Iterator[None]:
    """For inference: cuDNN builds a plan for each new length, which in decoding takes tens of milliseconds a token."""
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(was_enabled)


def allocator_settings() -> str | None:
    return next(filter(None, map(os.environ.get, _ALLOCATOR_VARIABLES)), None)


def use_expandable_segments() -> None:
    """Unless the user has configured the allocator. Buffers change size with each plan, and would fragment memory."""
    if allocator_settings() is None:
        os.environ[_ALLOCATOR_VARIABLES[0]] = "expandable_segments:True"
        torch._C._accelerator_setAllocatorSettings("expandable_segments:True")  # torch may have read the variable
