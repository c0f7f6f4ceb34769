"""Which cases each suite of `sparse-llm bench` runs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sparse_llm.bench.blocks import block_case, grouped_case, kernel_case
from sparse_llm.bench.generation import generation_cases
from sparse_llm.bench.models import ModelPair
from sparse_llm.bench.race import Case, Row
from sparse_llm.bench.workloads import GROUPED_DENSITY, Block, synthetic_block, synthetic_model
from sparse_llm.model.config import ModelConfig

_DENSITIES = {
    "cpu": (0.001, 0.01, 0.03, 0.06, 0.12, 0.4, 1.0),
    "cuda": (0.001, 0.003, 0.006, 0.01, 0.02, 0.05, 0.4, 1.0),
    "grouped": (0.02, 0.06, 0.12, 0.25, 0.5, 1.0),
}
_GROUPS = (16, 128)
_SWIGLU_WIDTH = 2048 / 5632  # about the fraction at which the two reach the same loss in docs/study.md
_PASSES = {False: "forward", True: "forward and backward"}


def break_even_density(rows: Sequence[Row], backend: str, neurons: int) -> float:
    """The density up to which the kernels beat dense, both forward and in training, from the density suite's rows."""
    worst: dict[float, float] = {}
    for row in rows:
        if row.contender == f"sparse-llm {backend}" and row.nonzeros and row.speedup:
            worst[row.nonzeros / neurons] = min(row.speedup, worst.get(row.nonzeros / neurons, math.inf))
    last_density, last_speedup = 0.0, 1.0  # the last density at which the kernels were faster, and the speed-up there
    for density, speedup in sorted(worst.items()):
        if speedup <= 1:  # interpolate in 1 / speed-up, since the kernels' time grows about linearly with density
            gap = density - last_density
            return last_density and last_density + gap * (1 - 1 / last_speedup) / (1 / speedup - 1 / last_speedup)
        last_density, last_speedup = density, speedup
    return last_density


@dataclass
class Suites:
    """Each public method yields one suite's cases, building each case lazily."""

    device: torch.device
    dtype: torch.dtype
    shape: ModelConfig
    tokens: int
    seq_len: int
    active_fraction: float
    compiled: bool
    trained: tuple[Any, Tensor] | None = None  # a stock model and real tokens, in place of the synthetic ones

    @cached_property
    def _models(self) -> ModelPair:
        if self.trained:
            return ModelPair(*self.trained, "auto")
        length = min(self.tokens, self.seq_len)
        model = synthetic_model(self.shape, self.active_fraction, length, self.device).to(self.dtype)
        tokens = torch.randint(model.config.vocab_size, (self.tokens // length, length), device=self.device)
        return ModelPair(model, tokens, "auto")

    def _synthetic(self, tokens: int, density: float | None = None, gated: bool = True) -> Block:
        shape = replace(self.shape, gated=gated, gate_group=self.shape.gate_group if gated else 1)
        # The non-gated block gets as many active neurons as the gated one, not the same fraction.
        nonzeros = self.active_fraction * self.shape.neurons if density is None else density * shape.neurons
        block = synthetic_block(tokens, shape.hidden_size, shape.neurons, nonzeros, gated, shape.gate_group)
        return block.to(self.device, self.dtype)

    def _block(self, tokens: int) -> Block:
        if not self.trained:
            return self._synthetic(tokens)
        layers = sorted(self._models.watch(self._models.tokens), key=lambda layer: layer[1])
        block = layers[len(layers) // 2][0]  # the layer of median density
        return Block(block.x[-tokens:], *(w if w is None else w.detach() for w in block[1:]))  # type: ignore[arg-type]

    def _block_case(self, block: Block, train: bool, backends: list[str], csr: bool = True, note: str = "") -> Case:
        name = f"{'non-gated' if block.gate is None else 'gated'} block {_PASSES[train]}{note}"
        return block_case(name, block, train, backends, ["compiled"] * self.compiled + ["csr"] * csr)

    def kernel(self) -> Iterator[Case]:
        yield kernel_case(self._block(self.tokens), self.device.type)

    def block(self) -> Iterator[Case]:
        backends = [self.device.type]
        whole = self._block(self.tokens)
        for train in _PASSES:
            yield self._block_case(whole, train, backends)
        for tokens in (1, 16):
            yield self._block_case(self._block(tokens), False, backends)
        if not self.trained:
            yield self._block_case(self._synthetic(self.tokens, gated=False), False, backends)

    def relu2(self) -> Iterator[Case]:
        block = self._synthetic(self.tokens, gated=False)
        for train, passes in _PASSES.items():
            others = ["compiled"] * self.compiled
            yield block_case(f"squared ReLU block {passes}", block, train, [self.device.type], others, squared=True)

    def grouped(self) -> Iterator[Case]:
        own, width = self.shape.gate_group, max(round(_SWIGLU_WIDTH * self.shape.neurons), 1)
        for group in [own] if own > 1 else [size for size in _GROUPS if self.shape.neurons % size == 0]:
            suites = replace(self, shape=replace(self.shape, gate_group=group))
            block = suites._synthetic(self.tokens, self.active_fraction if own > 1 else GROUPED_DENSITY)
            for train, passes in _PASSES.items():
                name = f"groups of {group} against SwiGLU of {width:,}, {passes}"
                yield grouped_case(name, block, width, train, self.compiled)

    def density(self) -> Iterator[Case]:
        is_grouped = self.shape.gate_group > 1
        for density in _DENSITIES["grouped" if is_grouped else self.device.type]:
            block = self._synthetic(self.tokens, density)
            backends = ["auto", self.device.type] if density < 1 or is_grouped else ["auto"]
            for train in _PASSES:
                yield self._block_case(block, train, backends, csr=False, note=f", {100 * density:g}% active")

    def scaling(self) -> Iterator[Case]:
        for tokens in (self.tokens, 10 * self.tokens):
            case = block_case("scaling", self._synthetic(tokens), True, [self.device.type], [])
            # The dense block is known to be linear, and at this size would take most of the time.
            del case.contenders["eager"]
            yield case

    def model(self) -> Iterator[Case]:
        yield self._models.forward_case(self.compiled)

    def train(self) -> Iterator[Case]:
        yield from self._models.training_cases(self.compiled)

    def generate(self) -> Iterator[Case]:
        yield from generation_cases(self._models)
