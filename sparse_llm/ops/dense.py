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


def relu_hidden(x: Tensor, gate: Tensor | None, up: Tensor, scores: Tensor | None = None) -> Tensor:
    """The ReLU MLP's hidden activations in plain PyTorch. `scores` is the first projection, if the caller has it."""
    activated = (F.linear(x, up if gate is None else gate) if scores is None else scores).relu()
    return activated if gate is None else activated * F.linear(x, up)


def activate(
    x: Tensor, gate: Tensor | None, up: Tensor, activation: str = "relu", scores: Tensor | None = None
) -> Tensor:
    """The activation's output. `scores` is the first projection of `x` if the caller has it, and is overwritten."""
    if scores is None:
        scores = F.linear(x, up if gate is None else gate)
    return scores.relu_() if activation == "relu" else F.silu(scores)


def gated(activated: Tensor, x: Tensor, up: Tensor) -> Tensor:
    values = F.linear(x, up)
    return values * activated if values.requires_grad or activated.requires_grad else values.mul_(activated)


@torch.library.custom_op("sparse_llm::hidden_gradient", mutates_args=())
def _summed_then_rounded(hidden: Tensor, grad_total: Tensor, grad_y: Tensor, down: Tensor) -> Tensor:
    """The L1 term is hundreds of times smaller than the other, and added to its bf16 value would mostly be lost.

    A GEMM adds it to the sum in fp32. This is an op so that torch.compile cannot take the two apart.
    """
    return hidden.sign().mul_(grad_total).addmm_(grad_y, down.T)


_summed_then_rounded.register_fake(lambda hidden, *_: torch.empty_like(hidden))


class _DownWithTotal(torch.autograd.Function):
    """y and sum |h|, for h [tokens, neurons], which is `first * second` or `first` alone.

    One function, so that the two gradients of h meet before any rounding, and those of its factors need no new memory.
    """

    @staticmethod
    def forward(ctx: Any, first: Tensor, second: Tensor | None, down: Tensor) -> tuple[Tensor, Tensor]:
        hidden = first if second is None else first * second
        ctx.save_for_backward(hidden, first, second, down)
        wide = torch.promote_types(hidden.dtype, torch.float32)
        return hidden @ down, torch.linalg.vector_norm(hidden, 1, dim=-1, dtype=wide).sum()

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor, grad_total: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        hidden, first, second, down = ctx.saved_tensors
        if hidden.dtype.itemsize >= 4:
            spare = hidden.sign()
            grad = (grad_y @ down.T).addcmul_(spare, grad_total)
        else:
            spare, grad = None, _summed_then_rounded(hidden, grad_total, grad_y, down)
        grad_down = hidden.T @ grad_y if ctx.needs_input_grad[2] else None
        if second is None:
            return grad, None, grad_down
        grad_second = grad * first if spare is None else spare.copy_(grad).mul_(first)
        return grad.mul_(second), grad_second, grad_down


def _count(activated: Tensor) -> tuple[Tensor, Tensor]:
    """Each token's active neurons, and which neurons fired."""
    tokens, neurons = activated.shape[:-1].numel(), activated.shape[-1]
    active = activated.detach().bool().reshape(tokens, neurons)
    if torch.compiler.is_compiling():  # the sums are fused, and Triton cannot view bool as uint8
        return active.sum(1, dtype=torch.int32).view(activated.shape[:-1]), active.any(0)
    # Bytes are summed as bytes as far as they cannot overflow, since a wider sum would first copy them all.
    active, run = active.view(torch.uint8), math.gcd(neurons, 128)
    counts = active.view(tokens, neurons // run, run).sum(2, dtype=torch.uint8).sum(1, dtype=torch.int32)
    return counts.view(activated.shape[:-1]), (active.amax(0) if tokens else active.sum(0)).bool()


def dense_mlp(
    x: Tensor, gate: Tensor | None, up: Tensor, down: Tensor, activation: str = "relu", scores: Tensor | None = None
) -> tuple[Tensor, MlpStats]:
    first, second = activate(x, gate, up, activation, scores), None
    nonzeros, fired = _count(first)
    shape = (nonzeros.numel(), len(down))
    if gate is not None and torch.is_grad_enabled() and (first.requires_grad or up.requires_grad):
        second = F.linear(x, up).reshape(shape)
    elif gate is not None:
        first = gated(first, x, up)
    y, total = _DownWithTotal.apply(first.reshape(shape), second, down.to(first.dtype))
    return y.view(x.shape), MlpStats(
        total / max(nonzeros.numel(), 1), nonzeros, fired, torch.zeros((), device=x.device)
    )
