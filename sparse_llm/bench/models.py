"""Benchmark cases for a whole transformers model, stock and with the kernels swapped in."""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sparse_llm.bench.blocks import FORWARD_TOLERANCE, screen_candidates
from sparse_llm.bench.race import Case, Contender
from sparse_llm.bench.trainer_model import trainer_step
from sparse_llm.bench.workloads import Block
from sparse_llm.model.config import ModelError
from sparse_llm.ops import MlpStats
from sparse_llm.swap.sparse_mlp import SparseMlp, sparse_mlps
from sparse_llm.swap.swap import use_kernels

# In bf16 each layer's rounding flips neurons in the next.
_GRADIENT_TOLERANCE = {torch.float32: 2e-2, torch.bfloat16: 0.25}


class ModelPair:
    """A stock model, its copy with the kernels, and the tokens [batch, length] to run them on."""

    def __init__(self, stock: Any, tokens: Tensor, backend: str) -> None:
        self.stock, self.tokens, self.label = stock, tokens, f"sparse-llm {backend}"
        self.sparse = use_kernels(copy.deepcopy(stock), backend)
        self.tolerance = 2.5 * FORWARD_TOLERANCE[stock.dtype]

    def watch(self, tokens: Tensor) -> list[tuple[Block, float]]:
        """Runs `tokens`, and returns each layer's MLP with its real input, and its mean number of active neurons."""
        seen = []

        def observe(mlp: SparseMlp, x: Tensor, stats: MlpStats) -> None:
            seen.append((Block(x.flatten(0, -2), *mlp.shared_weights(x)[:3]), stats.nonzeros.float().mean().item()))

        for mlp in sparse_mlps(self.sparse):
            mlp.observer = partial(observe, mlp)
        with torch.no_grad():
            self.sparse(tokens, logits_to_keep=1, use_cache=False)
        for mlp in sparse_mlps(self.sparse):
            mlp.observer = None
        return seen

    def case(self, name: str, tokens: int, context: float, passes: int, **fields: Any) -> Case:
        """`context` is the mean number of tokens attended to; `passes` is 3 with the backward pass."""
        layers, config = self.watch(self.tokens[:1, :256]), self.stock.config
        weights = sum(module.weight.numel() for module in self.stock.modules() if isinstance(module, torch.nn.Linear))
        dense = passes * (weights + 2 * len(layers) * context * config.hidden_size)
        skipped = sum(
            (passes * (2 if block.gate is None else 3) - 1) * (len(block.up) - nonzeros) * config.hidden_size
            + (passes == 1) * (len(block.up) - len(block.up) // block.group) * config.hidden_size  # a shared gate
            for block, nonzeros in layers
        )
        nonzeros = sum(count for _, count in layers) / len(layers)
        screened = [count for block, _ in layers if tokens >= len(block.x) and (count := screen_candidates(block))]
        fields["candidates"] = sum(screened) / len(screened) if screened else None
        return Case(name, tokens, nonzeros=nonzeros, limit=dense / (dense - skipped), **fields)

    def _contenders(self, run: Any, compiled: bool) -> dict[str, Contender]:
        models = {"eager": self.stock, self.label: self.sparse}
        if compiled:
            torch.compiler.reset()
            models["compiled"] = torch.compile(self.stock, dynamic=False)
        return {name: partial(run, model) for name, model in models.items()}

    def forward_case(self, compiled: bool) -> Case:
        @torch.no_grad()
        def run(model: Any) -> Sequence[Tensor]:
            return (model(self.tokens, use_cache=False).logits,)

        fields = {"contenders": self._contenders(run, compiled), "tolerance": self.tolerance}
        return self.case("model forward", self.tokens.numel(), self.tokens.shape[1] / 2, 1, **fields)

    def training_cases(self, compiled: bool) -> Iterator[Case]:
        def run(model: Any) -> Sequence[Tensor]:
            loss = model(self.tokens, labels=self.tokens, use_cache=False).loss
            return (loss.detach(), *torch.autograd.grad(loss, list(model.parameters())))

        contenders = self._contenders(run, compiled)
        with contextlib.suppress(ModelError):  # the trainer does not support every model family
            nonzeros = [count for _, count in self.watch(self.tokens[:1, :256])]
            contenders["sparse-llm trainer"] = trainer_step(self.stock, self.tokens, nonzeros)
        fields = {"contenders": contenders, "tolerance": _GRADIENT_TOLERANCE[self.stock.dtype]}
        yield self.case("model forward and backward", self.tokens.numel(), self.tokens.shape[1] / 2, 3, **fields)

        # The optimiser step is the same for both models. It runs on copies, since it changes the parameters.
        parameters = [parameter.detach().to(torch.float32, copy=True) for parameter in self.stock.parameters()]
        for parameter in parameters:
            parameter.grad = torch.full_like(parameter, 1e-3)
        optimizer = torch.optim.AdamW(parameters, fused=True)
        optimizer.step()  # allocates its state
        yield Case("optimiser step", self.tokens.numel(), {"fused AdamW": lambda: optimizer.step() or ()})
