"""The MLP in plain PyTorch, with the same statistics as the kernels give.

It works in place where it can: on a CPU, a new [tokens, neurons] tensor costs several passes over an old one.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class MlpStats(NamedTuple):
    """What one call of the MLP saw."""

    l1: Tensor  # scalar, differentiable: the mean over tokens of sum |h|
    nonzeros: Tensor  # int32, one a token: its active neurons
    fired: Tensor  # bool, one a neuron: was it active for any token?
    backup_share: Tensor | None  # scalar: the share of tokens that needed the dense backup, which inference lacks


def activate(
    x: Tensor, gate: Tensor | None, up: Tensor, activation: str = "relu", scores: Tensor | None = None
) -> Tensor:
    """The activation's output. `scores` is the first projection of `x` if the caller has it, and is overwritten."""
    if scores is None:
        scores = F.linear(x, up if gate is None else gate)
    return scores.relu_() if activation == "relu" else F.silu(scores)


def gated(activated: Tensor, x: Tensor, up: Tensor) -> Tensor:
    """h, for a caller that needs no statistics."""
    values = F.linear(x, up)
    return values * activated if torch.is_grad_enabled() else values.mul_(activated)


def _total(hidden: Tensor) -> Tensor:
    return torch.linalg.vector_norm(hidden, 1, dim=-1, dtype=torch.promote_types(hidden.dtype, torch.float32)).sum()


class _GatedWithTotal(torch.autograd.Function):
    """h and sum |h|. The backward pass makes two tensors, where autograd's makes five."""

    @staticmethod
    def forward(ctx: Any, activated: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        hidden = activated * values
        ctx.save_for_backward(activated, values, hidden)
        return hidden, _total(hidden)

    @staticmethod
    def backward(ctx: Any, grad_hidden: Tensor, grad_total: Tensor) -> tuple[Tensor, Tensor]:
        activated, values, hidden = ctx.saved_tensors
        grad = hidden.sign().mul_(grad_total).add_(grad_hidden)
        return grad * values, grad.mul_(activated)


def _count(activated: Tensor) -> tuple[Tensor, Tensor]:
    """Each token's active neurons, and which neurons fired."""
    tokens, neurons = activated.shape[:-1].numel(), activated.shape[-1]
    active = activated.detach().bool().reshape(tokens, neurons).view(torch.uint8)
    # Bytes are summed as bytes as far as they cannot overflow, since a wider sum would first copy them all.
    run = 1 if torch.compiler.is_compiling() else math.gcd(neurons, 128)
    counts = active.view(tokens, neurons // run, run).sum(2, dtype=torch.uint8).sum(1, dtype=torch.int32)
    return counts.view(activated.shape[:-1]), (active.amax(0) if tokens else active.sum(0)).bool()


def dense_mlp(
    x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor, activation: str = "relu", scores: Tensor | None = None
) -> tuple[Tensor, MlpStats]:
    activated = activate(x, gate, up, activation, scores)
    if gate is not None and torch.is_grad_enabled():
        hidden, total = _GatedWithTotal.apply(activated, F.linear(x, up))
    else:
        hidden = activated if gate is None else gated(activated, x, up)
        total = _total(hidden)
    nonzeros, fired = _count(activated)
    return hidden @ down, MlpStats(total / max(nonzeros.numel(), 1), nonzeros, fired, torch.zeros((), device=x.device))
