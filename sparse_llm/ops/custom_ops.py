"""The sparse MLP as `torch.library` ops. Shapes do not depend on the data, so it compiles without a graph break.

`first` and `second` are as in `Weights`. `scores` is `x @ first.T` if the caller has it already,
and includes `bias`. `squared` selects squared ReLU. `l1` is each token's sum |h|.
"""

from typing import Any

import torch
from torch import Tensor

from sparse_llm.ops.native import block
from sparse_llm.ops.native.backends import open_library
from sparse_llm.ops.native.library import Hybrid, Kernels


def _aligned(tensor: Tensor) -> Tensor:
    # A view into a flat buffer may start anywhere, and the CUDA kernels load 16 bytes at a time.
    if tensor.is_contiguous() and not tensor.data_ptr() % 16:
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)


def _prepare(
    x: Tensor, first: Tensor, second: Tensor | None, down: Tensor, bias: Tensor | None, backend: str, squared: bool
) -> tuple[Kernels, Tensor, block.Weights]:
    x = _aligned(x)
    first, second, down = _aligned(first), None if second is None else _aligned(second), _aligned(down)
    weights = block.Weights(None, first, down) if second is None else block.Weights(first, second, down)
    bias = None if bias is None else bias.contiguous()
    return Kernels(open_library(backend, x.device), x, first.shape[0], squared, bias), x, weights


def infer(
    x: Tensor,
    first: Tensor,
    second: Tensor | None,
    down: Tensor,
    bias: Tensor | None,
    scores: Tensor | None,
    backend: str,
    squared: bool,
    slots: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns y, l1, nonzeros and fired. Saves nothing for backward, and never synchronises with the device."""
    kernels, x, weights = _prepare(x, first, second, down, bias, backend, squared)
    twell = block.gate_to_twell(kernels, x, weights.first, slots, None if scores is None else _aligned(scores))
    y, row_l1, counts, fired = block.twell_to_output(kernels, twell, x, weights)
    return y, row_l1, counts, fired


mlp_infer = torch.library.custom_op("sparse_llm::mlp_infer", infer, mutates_args=())


@mlp_infer.register_fake
def _fake_infer(x: Tensor, first: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    return (
        x.new_empty(x.shape),
        x.new_empty(x.shape[0], dtype=torch.float32),
        x.new_empty(x.shape[0], dtype=torch.int32),
        x.new_empty(first.shape[0], dtype=torch.bool),
    )


@torch.library.custom_op("sparse_llm::mlp_train", mutates_args=())
def mlp_train(
    x: Tensor,
    first: Tensor,
    second: Tensor | None,
    down: Tensor,
    bias: Tensor | None,
    scores: Tensor | None,
    backend: str,
    squared: bool,
    slots: int,
    width: int,
    backup_rows: int,
    checked: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Returns y, l1, nonzeros, each neuron's tokens, the backup rows needed, and then what the backward pass reads.

    If `checked`, the op checks whether the backup was large enough, and gives the right result either way. Otherwise
    the caller must check, and the op never synchronises with the device.
    """
    kernels, x, weights = _prepare(x, first, second, down, bias, backend, squared)
    twell = block.gate_to_twell(kernels, x, weights.first, slots, None if scores is None else _aligned(scores))
    saved, fired, needed = block.twell_to_activations(kernels, twell, x, weights, width, backup_rows)
    if checked and needed.item() > backup_rows:
        y, row_l1, _, flags = block.twell_to_output(kernels, twell, x, weights)
        fired = torch.maximum(fired, flags)  # the counts leave out the tokens that did not fit
    else:
        y, row_l1 = block.activations_to_output(kernels, saved, weights.down)
    counts, backup_row, columns, gate_values, _, _, lists = saved.pattern
    up_values = x.new_empty(0) if saved.up is None else saved.up
    return y, row_l1, counts, fired, needed, backup_row, columns, gate_values, lists, up_values


@mlp_train.register_fake
def _fake_train(x: Tensor, first: Tensor, second: Tensor | None, *rest: Any) -> tuple[Tensor, ...]:
    width, backup_rows, _ = rest[-3:]
    pattern = block.empty_pattern(x, first.shape[0], width, backup_rows)
    up_values = x.new_empty(0 if second is None else pattern.gate.shape)
    fired, needed = x.new_empty(len(first), dtype=torch.int32), x.new_empty((), dtype=torch.int32)
    return (*_fake_infer(x, first)[:3], fired, needed, *pattern[1:4], pattern.lists, up_values)


@torch.library.custom_op("sparse_llm::mlp_backward", mutates_args=())
def mlp_backward(
    grad_y: Tensor,
    grad_l1: Tensor,
    x: Tensor,
    first: Tensor,
    second: Tensor | None,
    down: Tensor,
    bias: Tensor | None,
    kept: list[Tensor],
    backend: str,
    squared: bool,
    slots: int,
    checked: bool,
    of_weights: bool,
) -> list[Tensor]:
    """The gradients of x and, if `of_weights`, of each weight and the bias that is not None."""
    kernels, x, weights = _prepare(x, first, second, down, bias, backend, squared)
    needed, counts, backup_row, columns, gate_values, lists, up_values = kept
    width, backup_rows = columns.shape[1], (gate_values.numel() - columns.numel()) // kernels.neurons
    pattern = Hybrid(counts, backup_row, columns, gate_values, width, backup_rows, lists)
    saved = block.Activations(pattern, None if second is None else up_values)
    # A loop, since the forward pass may have used another GEMM for its scores, which rounds differently.
    while checked and (rows := int(needed.item())) > saved.pattern.backup_rows:
        twell = block.gate_to_twell(kernels, x, weights.first, slots)
        saved, _, needed = block.twell_to_activations(kernels, twell, x, weights, width, rows)
    return block.gradients(kernels, saved, x, weights, _aligned(grad_y), grad_l1.contiguous(), of_weights)


@mlp_backward.register_fake
def _fake_backward(grad_y: Tensor, grad_l1: Tensor, x: Tensor, *rest: Any) -> list[Tensor]:
    weights = rest[:4] if rest[-1] else ()
    return [tensor.new_empty(tensor.shape) for tensor in (x, *weights) if tensor is not None]


def _save_for_backward(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    x, first, second, down, bias, _, ctx.backend, ctx.squared, ctx.slots, _, _, ctx.checked = inputs
    _, _, counts, _, needed, *hybrid = output
    ctx.mark_non_differentiable(*output[2:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(x, first, second, down, bias, needed, counts, *hybrid)


def _backward(ctx: Any, grad_y: Tensor | None, grad_l1: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
    x, first, second, down, bias, *kept = ctx.saved_tensors
    grad_y = torch.zeros_like(x) if grad_y is None else grad_y
    grad_l1 = x.new_zeros(len(x), dtype=torch.float32) if grad_l1 is None else grad_l1
    options = (ctx.backend, ctx.squared, ctx.slots, ctx.checked, any(ctx.needs_input_grad[1:5]))
    computed = iter(mlp_backward(grad_y, grad_l1, x, first, second, down, bias, kept, *options))
    grads = [None if tensor is None else next(computed, None) for tensor in (x, first, second, down, bias)]
    return (*grads, *[None] * (len(ctx.needs_input_grad) - len(grads)))


mlp_train.register_autograd(_backward, setup_context=_save_for_backward)
