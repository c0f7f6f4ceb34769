"""Modules with frozen 4-bit or 8-bit weights, for inference on a CPU."""

from collections.abc import Callable
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from sparse_llm.model.config import ModelError
from sparse_llm.ops import AdaptiveMlp
from sparse_llm.ops.dense import by_neuron
from sparse_llm.ops.quantized import Matrix, Rows, look_up, quantized_linear, quantized_mlp
from sparse_llm.sparsity.activations import kernel_of
from sparse_llm.swap.sparse_mlp import LastPass, SparseMlp
from sparse_llm.swap.stand_ins import Parts


def refuse(what: str, *_: object, **__: object) -> NoReturn:
    raise ModelError(
        f"int4 and int8 weights are for inference on a CPU, and cannot be {what}; load the model without them."
    )


class _Untrainable(torch.autograd.Function):
    """Makes `loss.backward()` raise an error that names the quantised weights as the cause."""

    @staticmethod
    def forward(context: Any, y: Tensor, anchor: Tensor) -> Tensor:
        context.mark_dirty(y)
        return y

    @staticmethod
    def backward(context: Any, *grads: Tensor) -> NoReturn:
        refuse("trained")


class Frozen(nn.Module):
    weight: Tensor  # the integers
    scales: Tensor

    def __init__(self, **tensors: Tensor | None) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            # A parameter stays the same object, so that tied weights remain tied.
            is_ready = tensor is None or isinstance(tensor, nn.Parameter)
            self.register_parameter(name, tensor if is_ready else nn.Parameter(tensor, requires_grad=False))  # type: ignore[arg-type]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Called by `to`, `cuda`, `half` and so on. Rejects any change of device or dtype."""
        if not (probe := fn(self.scales[:0])).is_cpu or probe.dtype != torch.float32:
            refuse(f"converted to {probe.dtype} on {probe.device}")
        return self


class QuantizedLinear(Frozen):
    multipliers: Tensor

    def __init__(self, matrix: Matrix) -> None:
        codes, low_codes, multipliers, scales, bias, *sizes = matrix
        super().__init__(weight=codes, low_codes=low_codes, multipliers=multipliers, scales=scales, bias=bias)
        self.out_features, self.in_features, self.bits = sizes

    def matrix(self) -> Matrix:
        return Matrix._make((*self._parameters.values(), self.out_features, self.in_features, self.bits))

    def forward(self, x: Tensor) -> Tensor:
        y = quantized_linear(x, self.matrix())
        return _Untrainable.apply(y, torch.empty(0, requires_grad=True)) if torch.is_grad_enabled() else y

    def extra_repr(self) -> str:
        return f"{self.out_features}, {self.in_features}, int{self.bits}"


class SharedGate(QuantizedLinear):
    """It holds one row for each `group` of neurons, and gives a score for each neuron."""

    def __init__(self, matrix: Matrix, group: int) -> None:
        super().__init__(matrix)
        self.group = group

    def forward(self, x: Tensor) -> Tensor:
        return by_neuron(super().forward(x), self.group)


class QuantizedEmbedding(QuantizedLinear):
    def forward(self, x: Tensor) -> Tensor:
        return look_up(x, self.matrix())


class NeuronRows(Frozen):
    """An up or down projection in int8, with a row for each neuron. The kernels read only the active ones."""

    def __init__(self, rows: Rows, is_down: bool) -> None:
        super().__init__(weight=rows.values, scales=rows.scales, bias=None)
        self.is_down = is_down

    def matrix(self) -> Rows:
        return Rows(self.weight, self.scales)

    def forward(self, x: Tensor) -> Tensor:
        return (x * self.scales) @ self.weight.float() if self.is_down else x @ self.weight.float().T * self.scales


class QuantizedMlp(SparseMlp):
    """Takes the place of a stock MLP whose projections have been quantised."""

    projection_types = (QuantizedLinear, SharedGate, NeuronRows)

    def __init__(self, stock: nn.Module, parts: Parts, said: set[str]) -> None:
        super().__init__()
        for name, part in stock.named_children():
            self.add_module(name, part)
        self.parts, self.neurons, self.said = parts, len(getattr(stock, parts.down).weight), said
        self.run, self.last, self.observer = AdaptiveMlp("cpu"), LastPass(), None

    @property
    def squared(self) -> bool:
        kernel = kernel_of(getattr(self, self.parts.activation))
        return kernel is not None and kernel.squared

    def matrices(self) -> tuple[Matrix, Rows | None, Rows]:
        first, *up, down = (getattr(self, name).matrix() for name in self.parts.projections)
        return first, up[0] if up else None, down

    def forward(self, x: Tensor) -> Tensor:
        if self.runs_plain():
            hidden = getattr(self, self.parts.activation)(getattr(self, self.parts.first)(x))
            return self._plain_down(hidden * getattr(self, self.parts.up)(x) if self.parts.gate else hidden)
        y, stats = quantized_mlp(x, *self.matrices(), with_stats=self.observer is not None, squared=self.squared)
        if self.observer is not None and stats is not None:
            self.observer(x, stats)
        return y
