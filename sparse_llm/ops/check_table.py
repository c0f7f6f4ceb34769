"""Checks the kernels on request, on more shapes than at first use, and prints a table of their errors."""

import platform

import torch

from sparse_llm import __version__
from sparse_llm.ops.check_grouped import check_grouped
from sparse_llm.ops.check_quantized import check_quantized
from sparse_llm.ops.native.build import KernelError
from sparse_llm.ops.native.cuda import driver_release, find_toolkit
from sparse_llm.ops.native.first_use import Row, Verdict, check_once, open_unchecked, verdict_of
from sparse_llm.ops.native.hardware import describe_hardware

# Tokens, hidden size and neurons: odd sizes, decoding, and on real devices the paper's block.
_SMALL_SHAPES = [(40, 72, 300), (7, 37, 523)]
_LARGE_SHAPES = [(1, 2048, 5632), (300, 1024, 2816), (130, 4096, 1000), (600, 2048, 5632)]


class CheckTable:
    def __init__(self, backend: str, quick: bool) -> None:
        if backend == "cuda" and not torch.cuda.is_available():
            raise KernelError("torch sees no GPU here; use --backend cpu")
        self.device = torch.device("cuda", torch.cuda.current_device()) if backend == "cuda" else torch.device("cpu")
        self._backend, self._shapes = (
            backend,
            _SMALL_SHAPES + _LARGE_SHAPES * (backend != "cuda-emulated" and not quick),
        )
        print(f"sparse-llm {__version__}, torch {torch.__version__}, {platform.platform()}\n{_describe(self.device)}")
        self.library = open_unchecked(backend, self.device)
        print(f"{self.library.path.name}\n")
        print("| tokens x hidden x neurons | dtype | kernel | relative error | |\n|---|---|---|--:|---|", flush=True)

    def check(self, gemm: int | None) -> Verdict:
        """Of one gate GEMM, or of all other kernels. The verdict replaces the remembered one."""
        rows, failure = check_once(self._backend, self.library, self.device, gemm, anew_on=self._shapes)
        if self._backend == "cpu" and gemm is None and not failure:
            for shape in self._shapes:
                for kind in self.library.dtypes:
                    name = str(kind).removeprefix("torch.")
                    rows += [Row(shape, name, *result[:3]) for result in check_grouped("cpu", kind, shape)]
                rows += [Row(shape, "integer", *result[:3]) for result in check_quantized("cpu", shape)]
            failure = verdict_of(rows).failure
        for sizes, dtype, kernel, error, passed in rows:
            case = f"{' x '.join(map(str, sizes)):<18} | {dtype:<8} | {kernel:<27}"
            print(f"| {case} | {error:.1e} | {'ok' if passed else 'WRONG'} |", flush=True)
        return Verdict(rows, failure)


def _describe(device: torch.device) -> str:
    if device.type == "cpu":
        return describe_hardware(device)
    releases = (torch.cuda.get_device_capability(device), driver_release() or ("?",), find_toolkit().release)
    capability, driver, toolkit = (".".join(map(str, release)) for release in releases)
    return f"{torch.cuda.get_device_name(device)}, capability {capability}, driver CUDA {driver}, nvcc {toolkit}"
