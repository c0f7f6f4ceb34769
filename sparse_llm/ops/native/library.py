"""ctypes bindings for kernels/include/sparse_llm.h, which both the CPU and the CUDA library implement."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from ctypes import c_char_p, c_int32, c_int64, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_llm.ops.native.build import KernelError

TILE = 256
PAIR_BLOCK = 1024  # SL_PAIR_BLOCK
_DTYPE_CODES = {torch.float32: 0, torch.bfloat16: 1}

# (tokens, gate weight, slots per tile) -> an index into `Library.gemms`, or None for torch's GEMM.
# The number of slots stands in for the layer's density.
GemmSelector = Callable[[int, Tensor, int], int | None]


class _Call(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("tokens", "hidden", "neurons")),
        *((name, c_int32) for name in ("dtype", "threads", "device", "squared")),
        ("stream", c_void_p),
        ("bias", c_void_p),
        ("candidates", c_void_p),
    )


class Twell(NamedTuple):
    tiles: Tensor
    slots: int


class Hybrid(NamedTuple):
    counts: Tensor
    backup_row: Tensor
    columns: Tensor
    gate: Tensor
    width: int
    backup_rows: int
    lists: Tensor


class Transposed(NamedTuple):
    offsets: Tensor
    entries: Tensor


Argument = Tensor | tuple[object, ...] | int | ctypes.c_float | None  # a tuple stands for a struct


def _words(struct: tuple[object, ...]) -> Iterator[Any]:
    """Every field is a pointer, an int64_t, or a struct of such."""
    for field in struct:
        if isinstance(field, tuple):
            yield from _words(field)
        else:
            yield field.data_ptr() if isinstance(field, Tensor) else field or 0


def to_c(argument: Argument) -> Any:
    if isinstance(argument, Tensor):
        return c_void_p(argument.data_ptr())
    if isinstance(argument, tuple):
        fields = list(_words(argument))
        return (c_int64 * len(fields))(*fields)
    return argument


class Library:
    """One loaded kernel library. `gemms` names its gate GEMMs, and `select_gemm` picks one for each call."""

    def __init__(
        self, path: Path, dtypes: tuple[torch.dtype, ...], gemms: tuple[str, ...], select_gemm: GemmSelector
    ) -> None:
        try:
            self.functions = ctypes.CDLL(str(path))
        except OSError as error:
            raise KernelError(f"the kernels do not load ({error}); delete {path} to rebuild them") from error
        self.path = path
        self.gemms = gemms
        self.usable_gemms = list(range(len(gemms)))  # without those that failed their check, or are turned off
        self.dtypes = dtypes
        self.select_gemm = select_gemm


class Kernels:
    """A library's kernels for one input [tokens, hidden], on torch's current threads or stream."""

    def __init__(
        self, library: Library, x: Tensor, neurons: int, squared: bool = False, bias: Tensor | None = None
    ) -> None:
        """`squared` selects squared ReLU. `bias` is that of the projection that decides which neurons are active."""
        self.library, self.squared, self.bias = library, squared, bias
        self.tokens, self.hidden = x.shape
        self.neurons = neurons
        self._like = x
        # The CUDA library makes x's device the current one, and torch's guard puts the caller's back.
        self._device_guard = torch.cuda.device(x.device) if x.is_cuda else nullcontext()
        sizes = (self.tokens, self.hidden, neurons)
        options = (_DTYPE_CODES[x.dtype], torch.get_num_threads(), x.device.index or 0, squared)
        self._call = _Call(*sizes, *options, self._stream(x), None if bias is None else bias.data_ptr())

    @staticmethod
    def _stream(x: Tensor) -> int | None:
        return torch.cuda.current_stream(x.device).cuda_stream if x.is_cuda else None

    def count_candidates(self, total: Tensor) -> None:
        """Makes the screened gate add to `total`, an int64, the number of scores that it computes in full precision."""
        self._call.candidates = total.data_ptr()

    def run(self, name: str, *arguments: Argument) -> None:
        function = getattr(self.library.functions, f"sl_{name}")
        function.restype = c_char_p
        with self._device_guard:
            error = function(ctypes.byref(self._call), *map(to_c, arguments))
        if error:
            raise KernelError(f"the kernel {name} failed: {error.decode()}")

    def workspace(self, name: str) -> Tensor | None:
        function = getattr(self.library.functions, f"sl_{name}_workspace_bytes")
        function.restype = c_int64
        with self._device_guard:
            size = function(ctypes.byref(self._call))
        return self.empty(size, dtype=torch.uint8) if size else None

    def empty(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return self._like.new_empty(shape, dtype=dtype)

    def zeros(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        return self._like.new_zeros(shape, dtype=dtype)
