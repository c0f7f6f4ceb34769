"""The MLP in plain PyTorch, with the same statistics as the kernels give."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class MlpStats(NamedTuple):
    """What one call of the MLP saw."""

    l1: Tensor  # scalar, differentiable: the mean over tokens of sum |h|
    nonzeros: Tensor  # int32, one a token: its active neurons
    fired: Tensor  # bool, one a neuron: was it active for any token?
    backup_share: Tensor  # scalar: the share of tokens that needed a row of the dense backup


def activate(
    x: Tensor, gate: Tensor | None, up: Tensor, activation: str = "relu", scores: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The activation's output, and h. `scores` is the first projection of `x`, if the caller has it already."""
    if scores is None:
        scores = F.linear(x, up if gate is None else gate)
    activated = F.relu(scores) if activation == "relu" else F.silu(scores)
    return activated, activated if gate is None else activated * F.linear(x, up)


def dense_mlp(
    x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor, activation: str = "relu", scores: Tensor | None = None
) -> tuple[Tensor, MlpStats]:
    activated, hidden = activate(x, gate, up, activation, scores)
    active = activated.detach().bool().reshape(-1, up.shape[0])
    total = hidden.abs().sum(dtype=torch.promote_types(hidden.dtype, torch.float32))
    return hidden @ down, MlpStats(
        l1=total / max(active.shape[0], 1),
        nonzeros=active.sum(1, dtype=torch.int32).reshape(x.shape[:-1]),
        fired=active.any(0),
        backup_share=torch.zeros((), device=x.device),
    )
