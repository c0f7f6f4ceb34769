"""Compares the kernels for a shared gate with dense PyTorch in float64."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sparse_llm.ops.dense import relu_hidden
from sparse_llm.ops.mlp import sparse_mlp
from sparse_llm.ops.native.check import TOLERANCE, Result, Shape, exact_inputs, relative_error


def check_grouped(backend: str, dtype: torch.dtype, shape: Shape) -> Iterator[Result]:
    *inputs, grad_y = exact_inputs(shape, torch.device("cpu"), dtype)
    for group in (5, 16):
        neurons = shape[2] // group * group
        leaves = [inputs[0], inputs[1][:neurons:group], inputs[2][:neurons], inputs[3][:neurons]]
        x, gate, up, down = wide = [leaf.double().requires_grad_() for leaf in leaves]
        hidden = relu_hidden(x, gate, up)
        wanted = _with_gradients(hidden @ down, hidden.abs().sum(1).mean(), wide, grad_y)
        x, gate, up, down = own = [leaf.clone().requires_grad_() for leaf in leaves]
        y, stats = sparse_mlp(x, gate, up, down, backend)
        error = relative_error(*zip(_with_gradients(y, stats.l1, own, grad_y), wanted, strict=True))
        yield Result(f"groups of {group}", error, error <= TOLERANCE[dtype])


def _with_gradients(y: Tensor, l1: Tensor, leaves: list[Tensor], grad_y: Tensor) -> list[Tensor]:
    return [y, l1, *torch.autograd.grad((y * grad_y.to(y)).sum() + len(y) * l1, leaves)]
