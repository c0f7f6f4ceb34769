"""bf16 copies of the fp32 weights, made once per step. Autocast would make them again for each micro-batch."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from sparse_llm.model.transformer import Transformer


class _AsCopy(torch.autograd.Function):
    """Stands for a cast whose result is at hand."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, copy: Tensor) -> Tensor:
        ctx.weight = weight
        return copy.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None]:
        if ctx.weight.grad is None:
            return grad, None
        # Autograd would first write an fp32 copy of `grad`, and then add that. DDP's hook still fires after this.
        ctx.weight.grad.add_(grad)
        return None, None


class WeightCopies:
    """Within `step()`, the model's GEMMs read the copies. Outside it, the model is as it was."""

    def __init__(self, model: Transformer, dtype: torch.dtype) -> None:
        self._model, self._dtype = model, dtype
        self._copies: dict[Tensor, Tensor] = {}
        for block in model.blocks:
            block.forward = self._on_copies(block, block.forward)
        loss = model.loss
        model.loss = lambda hidden, head, targets: loss(hidden, self._copy_of(head), targets)

    @contextlib.contextmanager
    def step(self) -> Iterator[None]:
        weights = [*self._model.blocks.parameters(), self._model.output_weight]
        self._copies = {weight: weight.detach().to(self._dtype) for weight in weights if weight.ndim == 2}
        try:
            yield
        finally:
            self._copies = {}

    def _copy_of(self, weight: Tensor) -> Tensor:
        return _AsCopy.apply(weight, self._copies[weight]) if weight in self._copies else weight

    def _on_copies(self, block: nn.Module, forward: Callable[..., Any]) -> Callable[..., Any]:
        """Block by block, so that each gradient is added, and sent by DDP, as soon as its block is done."""

        def on_copies(*args: Any) -> Any:
            copies = {name: self._copy_of(weight) for name, weight in block.named_parameters()}
            with nn.utils.stateless._reparametrize_module(block, copies):
                return forward(*args)

        return on_copies
