"""The model's first values. A weight made by `torch.empty` gets the default, and any other keeps its own."""

import zlib
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sparse_llm.model.config import ModelConfig
from sparse_llm.model.transformer import Transformer
from sparse_llm.seeding import seed_of, seeded
from sparse_llm.sparsity.penalties import Penalty


def build(config: ModelConfig, penalty: Penalty | None = None, seed: int = 0) -> Transformer:
    """On the CPU, where an empty weight takes no memory until it is written."""
    with torch.device("cpu"), seeded(seed_of(seed)), _MarkEmpty():
        return Transformer(config, penalty)


def initial_weights(config: ModelConfig, seed: int, skip: Container[str] = ()) -> Iterator[tuple[str, Tensor]]:
    """Whole tensors on the CPU, one at a time, so that the values depend on neither device nor sharding."""
    for name, weight in build(config, seed=seed).named_parameters():
        if name in skip:
            continue
        is_empty = weight.numel() and weight.detach()[(-1,) * weight.ndim].isnan()
        yield name, _default(name, weight.shape, config, seed) if is_empty else weight.detach()


def _default(name: str, shape: torch.Size, config: ModelConfig, seed: int) -> Tensor:
    if len(shape) < 2:
        return torch.full(shape, 0.0 if name.endswith("bias") else 1.0)
    generator = np.random.default_rng([seed, zlib.crc32(name.encode())])
    return torch.from_numpy(generator.standard_normal(tuple(shape), dtype=np.float32)).mul_(config.init_std)


class _MarkEmpty(TorchFunctionMode):
    """Ends each empty tensor with a NaN, which any initialisation overwrites."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if function in (torch.empty, torch.empty_like, Tensor.new_empty) and result.is_floating_point():
            result.detach()[(slice(-1, None),) * result.ndim] = torch.nan
        return result
