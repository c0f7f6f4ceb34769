"""The quantised KV cache of one sequence, and the kernel that decodes a token through a whole layer."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sparse_llm.ops.native.library import to_c
from sparse_llm.ops.quantized import TILE_ROWS, Matrix, Rows, as_rows, cpu_kernels, mmap_zeros


class KvCache(NamedTuple):
    """The fields are those of `sl_cache`. Room takes no memory until it is written."""

    keys: Tensor
    values: Tensor
    key_scales: Tensor
    value_scales: Tensor
    heads: int
    room: int
    head_size: int


def pack_cache(keys: Tensor, values: Tensor, spare: int, backend: str = "cpu") -> KvCache:
    """From `keys` and `values` [heads, tokens, head_size], with room for at least `spare` more tokens."""
    heads, length, size = keys.shape
    tiles = -(-(length + spare) // TILE_ROWS)
    room = tiles * TILE_ROWS
    packed = (
        mmap_zeros((heads, 2, tiles, size // 2, TILE_ROWS, 2), torch.int8),
        mmap_zeros((heads, room, size), torch.int8),
    )
    key_scales, value_scales = mmap_zeros((2, heads, room), torch.float32)
    cache = KvCache(*packed, key_scales, value_scales, heads, room, size)
    cpu_kernels(keys[0], backend).run("fill_cache", as_rows(keys, size), as_rows(values.view_as(keys), size), cache)
    return cache


def unpack_cache(cache: KvCache, length: int) -> tuple[Tensor, Tensor]:
    high, low = (part.transpose(2, 3).reshape(cache.values.shape)[:, :length] for part in cache.keys.unbind(1))
    keys = (256.0 * high + low) * cache.key_scales[:, :length, None]
    return keys, cache.values[:, :length] * cache.value_scales[:, :length, None]


class FusedDecoderLayer:
    """The arguments follow `sl_layer`'s fields, with None for absent parts."""

    def __init__(
        self,
        attention: Sequence[Matrix],
        mlp: tuple[Matrix, Rows | None, Rows] | None,
        norms: Sequence[Tensor | None],
        eps: float,
        squared: bool = False,
        backend: str = "cpu",
    ) -> None:
        first, *rows = mlp or ((None,) * len(Matrix._fields), None, None)
        # Keeps the tensors alive, since the struct holds only their addresses.
        self._parts = (*attention, first, *(part or (None, None) for part in rows), *norms)
        self._layer, self._eps = to_c(self._parts), ctypes.c_float(eps)
        self._key_size, self._normed = attention[1].rows, attention[0].scales.new_empty(1, 1, attention[0].columns)
        self._kernels = cpu_kernels(self._normed[0], backend, len(mlp[2].values) if mlp else 1, squared)

    def __call__(self, x: Tensor, cos: Tensor, sin: Tensor, cache: KvCache, length: int) -> tuple[Tensor, Tensor]:
        """Returns the layer's output and the MLP's input. Appends a key and value after the `length` cached ones."""
        given = (x.contiguous(), cos.contiguous(), sin.contiguous())
        for tensor, size in zip(given, (self._kernels.hidden, cache.head_size, cache.head_size), strict=True):
            if tensor.dtype != torch.float32 or tensor.numel() != size or not tensor.is_cpu:
                raise ValueError(f"Decoding takes {size} float32 values, not {tensor.dtype} {list(tensor.shape)}.")
        if length >= cache.room or cache.heads * cache.head_size != self._key_size:
            raise ValueError("The KV cache is full, or is another model's; start a new one.")
        out = torch.empty_like(self._normed)
        self._kernels.run("decode", self._layer, cache, *given, length, self._eps, out, self._normed)
        return out, self._normed
