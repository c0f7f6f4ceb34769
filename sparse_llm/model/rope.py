"""Rotary positions, with transformers' pairing: feature i turns with feature i + head_size / 2."""

import math
from typing import Any

import torch
from torch import Tensor

from sparse_llm.model.config import ModelConfig


def rope_table(config: ModelConfig, length: int, device: torch.device) -> Tensor:
    """Cosines and signed sines, [2, length, 1, head size]. Not a buffer, so no cast or meta init can spoil it."""
    angles = torch.arange(length, device=device, dtype=torch.float32)[:, None, None] * _frequencies(config, device)
    return torch.stack([angles.cos().tile(2), torch.cat([-angles.sin(), angles.sin()], dim=-1)])


def _frequencies(config: ModelConfig, device: torch.device) -> Tensor:
    exponents = torch.arange(0, config.head_dim, 2, device=device, dtype=torch.float32) / config.head_dim
    frequencies, scaling = config.rope_theta**-exponents, config.rope_scaling
    if scaling is None:
        return frequencies
    slowed = frequencies / scaling["factor"]
    if scaling["rope_type"] == "linear":
        return slowed
    # Llama 3 slows the pairs that turned fewer than `low` times in the old context, and spares those above `high`.
    turns = frequencies * scaling["original_max_position_embeddings"] / (2 * math.pi)
    low, high = scaling["low_freq_factor"], scaling["high_freq_factor"]
    return slowed.lerp(frequencies, ((turns - low) / (high - low)).clamp(0, 1))


def rotate(x: Tensor, rope: Tensor) -> Tensor:
    """`x` is [batch, length, heads, head_size]."""
    if torch.compiler.is_compiling():  # which fuses the passes anyway; torch 2.11 would give `_Rotation` no gradient
        return _turn(x, rope[0], rope[1])
    return _Rotation.apply(x, rope)


def _turn(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    return torch.addcmul(x.roll(x.shape[-1] // 2, -1) * sin, x, cos).to(x.dtype)


class _Rotation(torch.autograd.Function):
    """The gradient of a rotation is the rotation back, which takes half the passes of autograd's."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, rope: Tensor) -> Tensor:
        ctx.save_for_backward(rope)
        return _turn(x, rope[0], rope[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (rope,) = ctx.saved_tensors
        return _turn(grad, rope[0], -rope[1]), None
