"""int8 weight quantisation with one scale per row, and the CPU kernels that multiply fp32 inputs by such weights."""

import ctypes
import math
import mmap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_llm.ops.dense import MlpStats
from sparse_llm.ops.native.backends import open_library
from sparse_llm.ops.native.library import Kernels, to_c

_CPU = torch.device("cpu")
_QUANTIZE_CHUNK = 2**18  # values
CHUNK_TOKENS = 128  # bounds peak memory; twice as many are a little faster
_FEW_TOKENS = 16  # up to this many, gathering even every row is faster than converting the weights to fp32
_BREAK_EVEN_DENSITY = 0.25


class Int8(NamedTuple):
    """The matrix `values * scales[:, None]`. The fields are those of `sl_int8`."""

    values: Tensor
    scales: Tensor
    bias: Tensor | None
    rows: int
    columns: int


def mmap_empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """`torch.empty` outside the heap, where a long-lived tensor would keep freed memory from returning to the OS."""
    pages = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, flags=mmap.MAP_PRIVATE)
    return torch.frombuffer(pages, dtype=dtype).view(shape)


def quantize(weight: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the int8 values and the row scales. Works in chunks, so that no second copy of `weight` is held."""
    values, scales = mmap_empty(weight.shape, torch.int8), mmap_empty(weight.shape[:1], torch.float32)
    step = max(1, _QUANTIZE_CHUNK // weight.shape[1])
    buffer = mmap_empty((step, weight.shape[1]), torch.float32)
    for rows, row_values, row_scales in zip(weight.split(step), values.split(step), scales.split(step), strict=True):
        wide = buffer[: len(rows)].copy_(rows)
        # A NaN or infinite weight makes its row's scale non-finite, so it still shows in the output.
        row_scales.copy_(torch.maximum(wide.amax(1), -wide.amin(1)) / 127)
        row_values.copy_(wide.div_(row_scales[:, None]).nan_to_num_(0).round_().clamp_(-127, 127))
    return values, scales


def _rows(x: Tensor, columns: int) -> Tensor:
    if x.dtype != torch.float32 or not x.is_cpu or x.shape[-1] != columns:
        raise ValueError(f"int8 weights take float32 [..., {columns}] on the CPU, not {x.dtype} {list(x.shape)}.")
    return x.detach().reshape(-1, columns).contiguous()


def int8_linear(x: Tensor, weight: Int8, backend: str = "cpu") -> Tensor:
    rows, out = _rows(x, weight.columns), x.new_empty(*x.shape[:-1], weight.rows)
    Kernels(open_library(backend, _CPU), rows, weight.rows).run("int8_linear", rows, weight, out)
    return out


def int8_mlp(
    x: Tensor,
    gate: Int8 | None,
    up: Int8,
    down: Int8,
    backend: str = "cpu",
    with_stats: bool = False,
    squared: bool = False,
) -> tuple[Tensor, MlpStats | None]:
    """Weights are [neurons, hidden]. Only the active rows of `down`, and of a gated `up`, are read."""
    rows, y, seen = _rows(x, up.columns), x.new_empty(x.shape), []
    for first in range(0, len(rows), CHUNK_TOKENS):
        part, out = rows[first : first + CHUNK_TOKENS], y.view(rows.shape)[first : first + CHUNK_TOKENS]
        h = int8_linear(part, up if gate is None else gate, backend)
        active = h > 0 if with_stats else None
        if len(part) > _FEW_TOKENS and _active_fraction(h) > _BREAK_EVEN_DENSITY:
            h = h.relu_().square_() if squared else h.relu_()
            h.mul_(1 if gate is None else int8_linear(part, up, backend))
            torch.mm(h * down.scales, down.values.float(), out=out)
        else:
            kernels = Kernels(open_library(backend, _CPU), part, up.rows, squared)
            kernels.run("int8_scores_to_output", h, part, gate and up, down, out)
        if active is not None:
            seen.append(((h * active).abs().sum(1), active.sum(1, dtype=torch.int32), active.any(0, keepdim=True)))
    if not seen:
        return y, None
    l1, nonzeros, fired = map(torch.cat, zip(*seen, strict=True))
    return y, MlpStats(l1.mean(), nonzeros.view(x.shape[:-1]), fired.any(0), None)


def _active_fraction(scores: Tensor) -> float:
    sample = scores[:: len(scores) // _FEW_TOKENS] > 0
    return int(sample.count_nonzero()) / sample.numel()


class FusedDecoderLayer:
    """Decodes one token through a whole layer. The arguments follow `sl_layer`'s fields, with None for absent parts."""

    def __init__(
        self,
        matrices: list[Int8 | None],
        norms: list[Any],
        keys: Tensor,
        values: Tensor,
        eps: float,
        squared: bool = False,
        backend: str = "cpu",
    ) -> None:
        absent = (None,) * len(Int8._fields)
        # Keeps the tensors alive, since the struct holds only their addresses.
        self._parts = (
            *(matrix or absent for matrix in matrices),
            *(n if n is None else n.data for n in norms),
            keys,
            values,
        )
        self._capacity, self._head_size = keys.shape[2:]
        self._layer, self._eps = to_c((*self._parts, self._capacity, self._head_size)), ctypes.c_float(eps)
        self._normed = keys.new_empty(1, 1, len(norms[0]))
        self._kernels = Kernels(open_library(backend, _CPU), self._normed[0], 1, squared)

    def __call__(self, x: Tensor, cos: Tensor, sin: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """Returns the layer's output and the MLP's input. Appends a key and value after the `length` cached ones."""
        given = (x.contiguous(), cos.contiguous(), sin.contiguous())
        for tensor, size in zip(given, (self._kernels.hidden, self._head_size, self._head_size), strict=True):
            if tensor.dtype != torch.float32 or tensor.numel() != size or not tensor.is_cpu or length >= self._capacity:
                raise ValueError(f"int8 decoding takes {size} float32 values, not {tensor.dtype} {list(tensor.shape)}.")
        out = torch.empty_like(self._normed)
        self._kernels.run("int8_decode", self._layer, *given, length, self._eps, out, self._normed)
        return out, self._normed
