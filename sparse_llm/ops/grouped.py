"""The MLP with a shared gate on the CPU's kernels, as `torch.library` ops. `l1` is each token's sum |h|.

A pair is a token and a group that is active for it. Pairs are counted before they are listed, so none is ever dropped.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_llm.ops.native.backends import open_library
from sparse_llm.ops.native.library import PAIR_BLOCK, Kernels


class Pairs(NamedTuple):
    """The fields are those of `sl_pairs`."""

    group: int
    offsets: Tensor
    tokens: Tensor
    gates: Tensor


def _outputs(x: Tensor, gate: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """For y, l1, each token's active neurons, each group's tokens, and the pairs' offsets."""
    tokens, groups = x.shape[0], gate.shape[0]
    offsets = x.new_zeros((tokens + PAIR_BLOCK - 1) // PAIR_BLOCK * groups + 1, dtype=torch.int64)
    counts, fired = (x.new_empty(size, dtype=torch.int32) for size in (tokens, groups))
    return x.new_empty(x.shape), x.new_empty(tokens, dtype=torch.float32), counts, fired, offsets


def _lists(x: Tensor, room: Any, width: int) -> list[Tensor]:
    """For the pairs' tokens, gates and values."""
    return [x.new_empty(room, dtype=torch.int32), x.new_empty(room, dtype=torch.float32), x.new_empty(room, width)]


def forward(
    x: Tensor, gate: Tensor, up: Tensor, down: Tensor, backend: str, squared: bool, keep: bool, room: int
) -> list[Tensor]:
    """Returns y, l1, nonzeros, each group's tokens and, with `keep`, what the backward pass reads.

    That has `room` for so many pairs, or with 0 for as many as there are.
    """
    x, up, down = x.contiguous(), up.contiguous(), down.contiguous()
    gate = gate if gate.stride(1) == 1 else gate.contiguous()  # a stock model's is every G-th row of its weight
    kernels, group = Kernels(open_library(backend, x.device), x, up.shape[0], squared), up.shape[0] // gate.shape[0]
    y, l1, counts, fired, offsets = _outputs(x, gate)
    scores = kernels.empty(kernels.tokens, gate.shape[0], dtype=torch.float32)
    kernels.run("grouped_scores", (group, offsets, None, None), x, gate, gate.stride(0), scores, counts, fired)
    count = int(offsets[-1])
    tokens, gates, values = lists = _lists(x, max(room, count), group * keep)
    workspace = kernels.empty(count, group, dtype=torch.float32)
    pairs = Pairs(group, offsets, tokens, gates)
    kernels.run("grouped_forward", pairs, scores, x, up, down, y, l1, values if keep else None, workspace)
    return [y, l1, counts, fired, offsets, *lists] if keep else [y, l1, counts, fired]


grouped_forward = torch.library.custom_op("sparse_llm::grouped_forward", forward, mutates_args=())


@grouped_forward.register_fake
def _fake_forward(x: Tensor, gate: Tensor, up: Tensor, *rest: Any) -> list[Tensor]:
    (*_, keep, room), outputs = rest, _outputs(x, gate)
    if not keep:
        return list(outputs[:4])
    return [*outputs, *_lists(x, room or torch.library.get_ctx().new_dynamic_size(), up.shape[0] // gate.shape[0])]


@torch.library.custom_op("sparse_llm::grouped_backward", mutates_args=())
def grouped_backward(
    grad_y: Tensor,
    grad_l1: Tensor,
    inputs: list[Tensor],
    kept: list[Tensor],
    backend: str,
    squared: bool,
    of_weights: bool,
) -> list[Tensor]:
    """The gradients of x and, if `of_weights`, of the gate, up and down."""
    inputs = [tensor.contiguous() for tensor in inputs]
    offsets, tokens, gates, values = kept
    pairs = Pairs(values.shape[1], offsets, tokens, gates)
    kernels = Kernels(open_library(backend, grad_y.device), inputs[0], inputs[2].shape[0], squared)
    grads = _fake_backward(grad_y, grad_l1, inputs, of_weights)
    workspace = kernels.empty(int(offsets[-1]), pairs.group + 1, dtype=torch.float32)
    given = (values, grad_y.contiguous(), grad_l1.contiguous(), *inputs)
    kernels.run("grouped_backward", pairs, *given, *grads, *[None] * (4 - len(grads)), workspace)
    return grads


def _fake_backward(grad_y: Tensor, grad_l1: Tensor, inputs: list[Tensor], *rest: Any) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in (inputs if rest[-1] else inputs[:1])]


def _save_for_backward(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.backend, ctx.squared = inputs[4:6]
    ctx.mark_non_differentiable(*output[2:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs[:4], *output[4:])


def _backward(ctx: Any, grads: list[Tensor | None]) -> tuple[Tensor | None, ...]:
    x, *_ = saved = list(ctx.saved_tensors)
    grad_y = torch.zeros_like(x) if grads[0] is None else grads[0]
    grad_l1 = x.new_zeros(len(x), dtype=torch.float32) if grads[1] is None else grads[1]
    of_weights = any(ctx.needs_input_grad[1:4])
    computed = grouped_backward(grad_y, grad_l1, saved[:4], saved[4:], ctx.backend, ctx.squared, of_weights)
    return (*computed, *[None] * (len(ctx.needs_input_grad) - len(computed)))


grouped_backward.register_fake(_fake_backward)
grouped_forward.register_autograd(_backward, setup_context=_save_for_backward)
