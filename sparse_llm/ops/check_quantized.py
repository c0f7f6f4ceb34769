"""Compares each kernel for quantised weights with PyTorch in float64."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from sparse_llm.ops.decode import FusedDecoderLayer, pack_cache, unpack_cache
from sparse_llm.ops.native.check import Result, Shape, relative_error
from sparse_llm.ops.quantized import (
    Matrix,
    Rows,
    look_up,
    quantize_matrix,
    quantize_rows,
    quantized_linear,
    quantized_mlp,
)

# By bits: what rounding costs on normal weights, with some room.
_ROUNDING = {4: 0.1, 6: 0.03, 8: 0.009}
_TOLERANCE, _FEW_TOKENS_TOLERANCE = 1e-3, 3e-2  # tokens are rounded to int16, and a few for 4-bit codes to int8
_HEADS, _KEY_HEADS, _HEAD_SIZE, _EPS = 6, 2, 40, 1e-5


def _compare(kernel: str, *pairs: tuple[Tensor, Tensor], tolerance: float = _TOLERANCE) -> Result:
    error = relative_error(*pairs)
    return Result(kernel, error, error <= tolerance)


def _matrix(weight: Tensor, bits: int, backend: str) -> tuple[Matrix, Tensor]:
    """The matrix, and the values that it holds."""
    matrix = quantize_matrix(lambda: weight, bits, backend)
    return matrix, look_up(torch.arange(len(weight)), matrix, backend).double()


def _rows(weight: Tensor) -> tuple[Rows, Tensor]:
    rows = quantize_rows(weight)
    return rows, rows.values.double() * rows.scales[:, None]


def check_quantized(backend: str, shape: Shape) -> Iterator[Result]:
    tokens, hidden, neurons = shape
    generator = torch.Generator().manual_seed(0)

    def draw(*sizes: int) -> Tensor:
        return torch.randn(sizes, generator=generator) / sizes[-1] ** 0.5

    x, gate = draw(max(tokens, 8), hidden), draw(neurons, hidden)
    (up, up64), (down, down64) = _rows(draw(neurons, hidden)), _rows(draw(neurons, hidden))
    for bits, rounding in _ROUNDING.items():
        first, first64 = _matrix(gate, bits, backend)
        yield _compare(f"quantise and look up, {bits} bits", (first64, gate), tolerance=rounding)
        scores = x.double() @ first64.T
        few = _TOLERANCE if bits == 8 else _FEW_TOKENS_TOLERANCE
        yield _compare(f"one token, {bits} bits", (quantized_linear(x[0], first, backend), scores[0]), tolerance=few)
        yield _compare(f"many tokens, {bits} bits", (quantized_linear(x, first, backend), scores))
        if first.low_codes is not None:  # only an LM head has them
            continue
        y, _ = quantized_mlp(x[:8], first, up, down, backend)
        yield _compare(f"MLP, {bits} bits", (y, scores[:8].relu() * (x[:8].double() @ up64.T) @ down64))

        sizes = [(heads * _HEAD_SIZE, hidden) for heads in (_HEADS, _KEY_HEADS, _KEY_HEADS)]
        attention, (q, k, v, o) = zip(
            *(_matrix(draw(*s), bits, backend) for s in (*sizes, sizes[0][::-1])), strict=True
        )
        norm, mlp_norm, angles = 1 + draw(hidden), 1 + draw(hidden), 10 * draw(_HEAD_SIZE // 2).repeat(2)
        keys, values = draw(2, _KEY_HEADS, tokens, _HEAD_SIZE) * _HEAD_SIZE**0.5
        cache = pack_cache(keys, values, 1, backend)
        layer = FusedDecoderLayer(attention, (first, up, down), (norm, None, None, mlp_norm), _EPS, backend=backend)
        out, _ = layer(x[0], angles.cos(), angles.sin(), cache, tokens)

        normed = F.rms_norm(x[0].double(), (hidden,), norm.double(), _EPS)
        query, key, value = ((weight @ normed).view(-1, 1, _HEAD_SIZE) for weight in (q, k, v))
        held_keys, held_values = (part.double() for part in unpack_cache(cache, tokens + 1))
        yield _compare(
            f"cached keys, {bits} bits", (held_keys, torch.cat([keys, _rope(key, angles)], 1)), tolerance=few
        )
        yield _compare(
            f"cached values, {bits} bits",
            (held_values, torch.cat([values, value], 1)),
            tolerance=max(few, _ROUNDING[8]),
        )
        mixed = F.scaled_dot_product_attention(_rope(query, angles), held_keys, held_values, enable_gqa=True)
        stream = x[0] + o @ mixed.flatten()
        normed = F.rms_norm(stream, (hidden,), mlp_norm.double(), _EPS)
        change = stream - x[0] + (first64 @ normed).relu() * (up64 @ normed) @ down64
        yield _compare(f"decoder layer, {bits} bits", (out.flatten() - x[0], change), tolerance=few)


def _rope(heads: Tensor, angles: Tensor) -> Tensor:
    low, high = heads.chunk(2, -1)
    return heads * angles.cos() + torch.cat([-high, low], -1) * angles.sin()
