"""The MLP in plain PyTorch, with the same statistics as the kernels give.

It works in place where it can: on a CPU, a new [tokens, neurons] tensor costs several passes over an old one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sparse_llm.ops.native.block import Weights


class MlpStats(NamedTuple):
    """What one call of the MLP saw."""

    l1: Tensor  # differentiable: the mean over tokens of sum |h|. Functions that say so give it per token.
    nonzeros: Tensor  # int32, per token: its active neurons
    fired: Tensor  # bool, per neuron: was it active for any token? Inside a training pass, int32: for how many.
    backup_share: Tensor | None  # scalar: the fraction of tokens that needed the dense backup, which inference lacks

    def with_l1(self, l1: Tensor) -> "MlpStats":
        """Not `_replace`, whose result torch 2.11 cannot return from compiled code."""
        return MlpStats(l1, self.nonzeros, self.fired, self.backup_share)

    def averaged(self) -> "MlpStats":
        """With a per-token `l1` reduced to its mean."""
        return self.with_l1(self.l1.sum() / max(self.l1.numel(), 1))

    def public(self) -> "MlpStats":
        """As the docs describe it."""
        return MlpStats(self.l1, self.nonzeros, self.fired.bool(), self.backup_share).averaged()


def compute_dtype(x: Tensor) -> torch.dtype:
    device = x.device.type
    autocast = torch.is_autocast_enabled(device) and x.dtype != torch.float64
    return torch.get_autocast_dtype(device) if autocast else x.dtype


def by_neuron(values: Tensor, group: int) -> Tensor:
    """From a value for each group of neurons, in the last dimension, to one for each neuron."""
    return values if group == 1 else values.repeat_interleave(group, dim=-1)


def relu_hidden(
    x: Tensor, gate: Tensor | None, up: Tensor, squared: bool = False, bias: Tensor | None = None
) -> Tensor:
    """The hidden activations as transformers computes them: the baseline of benchmarks."""
    activated = F.linear(x, up if gate is None else gate, bias).relu()
    activated = activated.square() if squared else activated
    return activated if gate is None else by_neuron(activated, len(up) // len(gate)) * F.linear(x, up)


def activate(x: Tensor, weights: Weights, scores: Tensor | None = None) -> Tensor:
    """For each row of the first projection. `scores` is that projection of `x` if at hand, and is overwritten."""
    activated = (F.linear(x, weights.first, weights.bias) if scores is None else scores).relu_()
    if not weights.squared:
        return activated
    # Not `square`, which gives fp32 under CUDA's autocast.
    return activated * activated if activated.requires_grad else activated.square_()


def gated(activated: Tensor, x: Tensor, weights: Weights) -> Tensor:
    """The hidden activations."""
    if weights.second is None:
        return activated
    values, activated = F.linear(x, weights.second), by_neuron(activated, weights.group)
    return values * activated if values.requires_grad or activated.requires_grad else values.mul_(activated)


@torch.library.custom_op("sparse_llm::hidden_gradient", mutates_args=("of_penalty",))
def _add_then_round(of_penalty: Tensor, grad_y: Tensor, down: Tensor) -> None:
    """Adds y's part of h's gradient. The penalty's is hundreds of times smaller, and bf16 would lose most of it.

    A GEMM adds the two in fp32. This is an op so that torch.compile cannot take it apart.
    """
    of_penalty.addmm_(grad_y, down.T)


class _DownWithL1(torch.autograd.Function):
    """y and each token's sum |h|, for h [tokens, neurons], which is `first * second` or `first` alone.

    One function, so that the two gradients of h meet before any rounding, and those of its factors need no new memory.
    """

    @staticmethod
    def forward(ctx: Any, first: Tensor, second: Tensor | None, down: Tensor) -> tuple[Tensor, Tensor]:
        hidden = first if second is None else first * second
        ctx.save_for_backward(hidden, first, second, down)
        ctx.set_materialize_grads(False)
        if hidden.dtype.itemsize >= 4:
            return hidden @ down, torch.linalg.vector_norm(hidden, 1, dim=-1)
        return hidden @ down, hidden.abs().sum(-1, dtype=torch.float32)  # on a CPU, twice as fast as the norm

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor | None, grad_l1: Tensor | None) -> tuple[Tensor | None, ...]:
        hidden, first, second, down = ctx.saved_tensors
        grad_y = hidden.new_zeros(len(hidden), down.shape[1]) if grad_y is None else grad_y
        if grad_l1 is None:  # a run without a penalty
            spare, grad = None, grad_y @ down.T
        elif hidden.dtype.itemsize >= 4:
            spare = hidden.sign()
            grad = (grad_y @ down.T).addcmul_(spare, grad_l1[:, None])
        else:
            spare, grad = None, hidden.sign().mul_(grad_l1[:, None].to(hidden.dtype))
            _add_then_round(grad, grad_y, down)
        grad_down = hidden.T @ grad_y if ctx.needs_input_grad[2] else None
        if second is None:
            return grad, None, grad_down
        grad_second = grad * first if spare is None else spare.copy_(grad).mul_(first)
        return grad.mul_(second), grad_second, grad_down


class _DownAndHidden(torch.autograd.Function):
    """y, and h for any other penalty. The two gradients of h meet here, before any rounding."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(hidden, down)
        return hidden @ down, hidden.to(torch.promote_types(hidden.dtype, torch.float32), copy=True)

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor, of_penalty: Tensor) -> tuple[Tensor, Tensor]:
        hidden, down = ctx.saved_tensors
        grad = of_penalty.to(hidden.dtype, copy=True, memory_format=torch.contiguous_format)
        _add_then_round(grad, grad_y, down)
        return grad, hidden.T @ grad_y


def project_down(
    hidden: Tensor, down: Tensor, penalty: Callable[[Tensor], Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """`hidden @ down`, and each token's `penalty(hidden)`, by default its sum |h|."""
    dtype = compute_dtype(hidden)  # an activation with fp32 parameters gives fp32 even under autocast
    rows, down = hidden.flatten(0, -2).to(dtype), down.to(dtype)
    if penalty is None:
        y, per_token = _DownWithL1.apply(rows, None, down)
    else:
        y, wide = _DownAndHidden.apply(rows, down)
        with torch.autocast(hidden.device.type, enabled=False):
            per_token = penalty(wide)
    return y.view(*hidden.shape[:-1], -1), per_token


def dense_stats(activated: Tensor, l1: Tensor, group: int = 1) -> MlpStats:
    """A neuron is active where its activation is not zero. Each activation stands for `group` neurons."""
    counts, fired = _count(activated)
    return MlpStats(l1, counts * group, by_neuron(fired, group), torch.zeros((), device=activated.device))


def _count(activated: Tensor) -> tuple[Tensor, Tensor]:
    """Each token's active neurons, and `MlpStats.fired`."""
    tokens, neurons = activated.shape[:-1].numel(), activated.shape[-1]
    active = activated.detach().bool().reshape(tokens, neurons)
    if torch.compiler.is_compiling():  # the sums are fused, and Triton cannot view bool as uint8
        fired = active.sum(0, dtype=torch.int32) if activated.requires_grad else active.any(0)
        return active.sum(1, dtype=torch.int32).view(activated.shape[:-1]), fired
    active = active.view(torch.uint8)
    fired = _sum_flags(active, 0) if activated.requires_grad or not tokens else active.amax(0)
    fired = fired if activated.requires_grad else fired.bool()
    return _sum_flags(active, 1).view(activated.shape[:-1]), fired


def _sum_flags(flags: Tensor, dim: int) -> Tensor:
    """Bytes are summed as bytes as far as they cannot overflow, since a wider sum would first copy them all."""
    run = math.gcd(flags.shape[dim], 128)
    runs = flags.unflatten(dim, (flags.shape[dim] // run, run))
    return runs.sum(dim + 1, dtype=torch.uint8).sum(dim, dtype=torch.int32)


def dense_mlp(x: Tensor, weights: Weights, scores: Tensor | None = None) -> tuple[Tensor, MlpStats]:
    """What the kernels compute, with `l1` per token."""
    activated = activate(x, weights, scores)
    first, second, shape = activated, None, (x.shape[:-1].numel(), len(weights.up))
    if weights.gate is not None and torch.is_grad_enabled() and (first.requires_grad or weights.up.requires_grad):
        first, second = by_neuron(activated, weights.group), F.linear(x, weights.up).reshape(shape)
    else:
        first = gated(activated, x, weights)
    y, l1 = _DownWithL1.apply(first.reshape(shape), second, weights.down.to(first.dtype))
    return y.view(x.shape), dense_stats(activated, l1, weights.group)
