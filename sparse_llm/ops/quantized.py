"""4-bit and 8-bit weights, and the CPU kernels that multiply fp32 inputs by them."""

import contextlib
import math
import mmap
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sparse_llm.ops.dense import MlpStats, by_neuron
from sparse_llm.ops.native.backends import open_library
from sparse_llm.ops.native.library import Kernels

TILE_ROWS, GROUP_COLUMNS = 16, 32
CHUNK_TOKENS = 128  # bounds peak memory; twice as many are a little faster
_CHUNK_VALUES = 2**18  # converted to fp32 at once
_READ_CHUNKS = 16  # between two reads of a stored tensor
_FEW_TOKENS = 16  # up to this many, gathering even every row is faster than converting the weights to fp32
_BREAK_EVEN_DENSITY = 0.25


class Matrix(NamedTuple):
    """A matrix with scales by group. The fields are those of `sl_matrix`, with the tensors' rows padded to tiles."""

    codes: Tensor
    low_codes: Tensor | None
    multipliers: Tensor
    scales: Tensor
    bias: Tensor | None
    rows: int
    columns: int
    bits: int


class Rows(NamedTuple):
    """The matrix `values * scales[:, None]`, in int8, as in `sl_rows`."""

    values: Tensor
    scales: Tensor


def mmap_zeros(shape: tuple[int, ...], dtype: torch.dtype, huge_pages: bool = False) -> Tensor:
    """Outside the heap, where a long-lived tensor would keep freed memory from returning to the OS."""
    pages = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, flags=mmap.MAP_PRIVATE)
    if huge_pages:
        with contextlib.suppress(AttributeError, OSError):  # a hint, which only Linux takes
            pages.madvise(mmap.MADV_HUGEPAGE)
    return torch.frombuffer(pages, dtype=dtype).view(shape)


def cpu_kernels(x: Tensor, backend: str, neurons: int = 1, squared: bool = False) -> Kernels:
    return Kernels(open_library(backend, torch.device("cpu")), x, neurons, squared)


def quantize_matrix(read: Callable[[], Tensor], bits: int, backend: str = "cpu") -> Matrix:
    """`bits` is 4, 8, or 6 for an LM head, whose last two bits are read only for likely tokens when decoding.

    `read` is called again for each part of the weight, so that the pages of a mapped file do not add up.
    """
    weight = read()
    rows, columns = weight.shape
    padded, groups, high_bits = rows + -rows % TILE_ROWS, -(-columns // GROUP_COLUMNS), bits // 4 * 4

    def stored(size: int) -> Tensor:
        return mmap_zeros((padded, groups * size), torch.int8, huge_pages=True)

    codes, low_codes = (stored(n * GROUP_COLUMNS // 8) if n else None for n in (high_bits, bits - high_bits))
    assert codes is not None
    tensors = codes, low_codes, stored(1), mmap_zeros((padded,), torch.float32)
    step = TILE_ROWS * max(torch.get_num_threads(), _CHUNK_VALUES // columns // TILE_ROWS)
    buffer = mmap_zeros((step, columns), torch.float32)
    for first in range(0, rows, step):
        if first and first // step % _READ_CHUNKS == 0:
            weight = read()
        wide = buffer[: rows - first].copy_(weight[first : first + step])
        part = (*(tensor if tensor is None else tensor[first:] for tensor in tensors), None, *wide.shape, high_bits)
        cpu_kernels(wide, backend).run("quantize", wide, part)
    return Matrix(*tensors, None, rows, columns, high_bits)


def quantize_rows(weight: Tensor) -> Rows:
    """Works in chunks, so that no second copy of `weight` is held."""
    values, scales = mmap_zeros(weight.shape, torch.int8, huge_pages=True), mmap_zeros(weight.shape[:1], torch.float32)
    step = max(1, _CHUNK_VALUES // weight.shape[1])
    buffer = mmap_zeros((step, weight.shape[1]), torch.float32)
    for rows, row_values, row_scales in zip(weight.split(step), values.split(step), scales.split(step), strict=True):
        wide = buffer[: len(rows)].copy_(rows)
        # A NaN or infinite weight makes its row's scale non-finite, so it still shows in the output.
        row_scales.copy_(torch.maximum(wide.amax(1), -wide.amin(1)) / 127)
        row_values.copy_(wide.div_(row_scales[:, None]).nan_to_num_(0).round_().clamp_(-127, 127))
    return Rows(values, scales)


def as_rows(x: Tensor, columns: int) -> Tensor:
    if x.dtype != torch.float32 or not x.is_cpu or x.shape[-1] != columns:
        raise ValueError(f"Quantised weights take float32 [..., {columns}] on the CPU, not {x.dtype} {list(x.shape)}.")
    return x.detach().reshape(-1, columns).contiguous()


def look_up(ids: Tensor, weight: Matrix, backend: str = "cpu") -> Tensor:
    if ids.is_floating_point() or not ids.is_cpu:
        raise ValueError(f"A quantised embedding takes integers on the CPU, not {ids.dtype} on {ids.device}.")
    out = ids.new_empty(*ids.shape, weight.columns, dtype=torch.float32)
    cpu_kernels(out.view(-1, weight.columns), backend).run("quantized_lookup", ids.long().contiguous(), weight, out)
    return out


def quantized_linear(x: Tensor, weight: Matrix, backend: str = "cpu") -> Tensor:
    rows, out = as_rows(x, weight.columns), x.new_empty(*x.shape[:-1], weight.rows)
    cpu_kernels(rows, backend).run("quantized_linear", rows, weight, out)
    return out


def quantized_mlp(
    x: Tensor,
    first: Matrix,
    up: Rows | None,
    down: Rows,
    backend: str = "cpu",
    with_stats: bool = False,
    squared: bool = False,
) -> tuple[Tensor, MlpStats | None]:
    """`first` decides which neurons are active: it is the gate, shared or not, or without `up` the up projection."""
    rows, y, seen, neurons = as_rows(x, first.columns), x.new_empty(x.shape), [], len(down.values)
    for start in range(0, len(rows), CHUNK_TOKENS):
        part, out = rows[start : start + CHUNK_TOKENS], y.view(rows.shape)[start : start + CHUNK_TOKENS]
        h = by_neuron(quantized_linear(part, first, backend), neurons // first.rows)
        active = h > 0 if with_stats else None
        if len(part) > _FEW_TOKENS and _active_fraction(h) > _BREAK_EVEN_DENSITY:
            h = h.relu_().square_() if squared else h.relu_()
            h.mul_(1 if up is None else part @ up.values.float().T * up.scales)
            torch.mm(h * down.scales, down.values.float(), out=out)
        else:
            cpu_kernels(part, backend, neurons, squared).run("quantized_scores_to_output", h, part, up, down, out)
        if active is not None:
            seen.append(((h * active).abs().sum(1), active.sum(1, dtype=torch.int32), active.any(0, keepdim=True)))
    if not seen:
        return y, None
    l1, nonzeros, fired = map(torch.cat, zip(*seen, strict=True))
    return y, MlpStats(l1.mean(), nonzeros.view(x.shape[:-1]), fired.any(0), None)


def _active_fraction(scores: Tensor) -> float:
    sample = scores[:: len(scores) // _FEW_TOKENS] > 0
    return int(sample.count_nonzero()) / sample.numel()
