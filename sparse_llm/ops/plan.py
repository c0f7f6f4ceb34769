"""Chooses each layer's path and buffer sizes from its recent counts, never from a clock."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sparse_llm.ops.break_even import expected_break_even, given_break_even
from sparse_llm.ops.native.hardware import cpu_has
from sparse_llm.ops.native.library import TILE

# Few distinct sizes, and a margin before any change, because torch.compile compiles each plan anew.
_TILE_SLOTS = (32, 64, 128, TILE + 1)
_BACKUP_SHARES = (1 / 8, 1 / 4, 1 / 2, 1.0)
MARGIN = 1.2
# On a GPU a warp walks an ELL row. Tokens with more active neurons are faster in the backup, on tensor cores.
GPU_ELL_WIDTH = 128
# With this fraction of the tokens in it, the backup alone costs what the dense MLP does (docs/cuda.md).
_GPU_BREAK_EVEN_BACKUP = 0.25


@dataclass(frozen=True)
class Plan:
    """How one layer runs."""

    backend: str = "dense"
    tile_slots: int = 32
    ell_width: int = 128
    backup_share: float = 1 / 8  # of the tokens; with a shared gate, of all pairs of a token and a group

    @property
    def sparse(self) -> bool:
        return self.backend != "dense"


class Layer(NamedTuple):
    """What the choice of a plan depends on, besides the counts."""

    backend: str  # resolved
    automatic: bool  # may it run dense where that is faster?
    device: torch.device
    dtype: torch.dtype
    hidden_size: int
    neurons: int
    max_density: float | None = None  # of a run, which keeps one for all its ranks and resumes
    group: int = 1  # the neurons that share a row of the gate


def choose_plan(
    layer: Layer, nonzeros: float, *, tokens: int | None = None, previous: Plan | None = None, backup_share: float = 0.0
) -> Plan:
    """Dense or sparse, and with which buffers, at a mean of `nonzeros` a token.

    A caller that pays Python for each call gives its `tokens`. One that pays for each change of plan gives the
    `previous` plan, which is kept while it is near enough. `backup_share` is the fraction of the tokens that needed
    the dense backup, or in a dense layer would have.
    """
    padded = nonzeros if previous is None else nonzeros * MARGIN
    if layer.backend == "dense":
        return Plan()
    if layer.automatic:
        if tokens is not None and not _worth_calling(layer, tokens):
            return Plan()
        limit = layer.neurons * break_even_density(layer, tokens)
        if layer.device.type == "cuda" and layer.group == 1:
            limit *= 1 - backup_share / _GPU_BREAK_EVEN_BACKUP
        if (nonzeros if previous and previous.sparse else padded) > limit:
            return Plan()
    if layer.group > 1:
        return _grouped_plan(layer, max(nonzeros / layer.neurons, backup_share), previous)
    least = sized_plan(layer.backend, nonzeros, layer.neurons)
    if previous is None:
        return least
    roomy = sized_plan(layer.backend, padded, layer.neurons)
    if not previous.sparse or not least.tile_slots <= previous.tile_slots <= roomy.tile_slots:
        # What the new sizes will leave to the backup is unknown, and a repeated step costs more than spare rows.
        return roomy if roomy.tile_slots > TILE else replace(roomy, backup_share=1 / 2)
    if _backup_share(1.5 * backup_share) <= previous.backup_share <= _backup_share(3 * backup_share):
        return previous
    return replace(previous, backup_share=_backup_share(2 * backup_share))


def _grouped_plan(layer: Layer, needed: float, previous: Plan | None) -> Plan:
    if layer.backend == "cpu":  # whose kernels size their own buffers
        return Plan(layer.backend, backup_share=1.0)
    if previous and previous.sparse and needed <= previous.backup_share <= _pair_share(MARGIN**2 * needed):
        return previous
    return Plan(layer.backend, backup_share=_pair_share(MARGIN * needed))


def _pair_share(needed: float) -> float:
    """In steps of √2, since spare room for pairs costs as much time as what is used."""
    return min(2 ** (math.ceil(2 * math.log2(max(needed, 2**-10))) / 2), 1.0)


def break_even_density(layer: Layer, tokens: int | None = None) -> float:
    given = given_break_even(layer.device, layer.dtype, layer.group) if layer.max_density is None else layer.max_density
    if given is not None:
        return given
    # On AMD's processors torch reads a weight for so few tokens at half of our speed.
    if (
        tokens is not None
        and tokens <= 3
        and layer.backend == "cpu"
        and layer.dtype == torch.float32
        and cpu_has("sse4a")
    ):
        return 1.0
    return expected_break_even(layer.device, layer.dtype, layer.hidden_size, layer.neurons, layer.group)


def _worth_calling(layer: Layer, tokens: int) -> bool:
    """Whether the dense block would take longer than Python needs to start the kernels, about 0.1 ms."""
    # Reading a weight from memory costs about as much as multiplying it with this many tokens.
    reading, enough = (200, 2e10) if layer.device.type == "cuda" else (12, 5e6)
    return (tokens + reading) * layer.hidden_size * layer.neurons >= enough


def sized_plan(backend: str, nonzeros: float, neurons: int) -> Plan:
    """The smallest buffers that most tokens fit, at a mean of `nonzeros` a token."""
    per_tile = nonzeros * min(TILE / neurons, 1)
    for slots in _TILE_SLOTS[:-1]:
        width = 128 if slots == _TILE_SLOTS[0] else max(128, slots * neurons // TILE // 2)
        if 8 + 5 * per_tile <= slots and 2 * nonzeros <= width:
            break
    else:
        slots, width = _TILE_SLOTS[-1], neurons
    return Plan(backend, slots, min(width, GPU_ELL_WIDTH) if backend.startswith("cuda") else width)


def _backup_share(needed: float) -> float:
    return next((share for share in _BACKUP_SHARES if share >= needed), 1.0)


class Planner:
    """Keeps a plan for each layer. Given the same counts, it chooses alike on every rank and after a resume."""

    def __init__(self, layer: Layer, layers: int) -> None:
        self.backend, self._layer = layer.backend, layer
        # A new model is about half dense.
        self.plans = [choose_plan(layer, layer.neurons / 2, previous=Plan())] * layers

    def backup_shares(self, reported: Tensor, nonzeros: Tensor) -> Tensor:
        """From each layer's counts by token. On a GPU a dense layer too gets what its backup would hold."""
        if not nonzeros.is_cuda or self._layer.group > 1:
            return reported
        return torch.maximum(reported, (nonzeros > GPU_ELL_WIDTH).float().mean(1))

    def grow(self, backup_shares: Sequence[float]) -> bool:
        """Enlarges each backup that was too small. If any was, the work must be repeated."""
        before = list(self.plans)
        for layer, needed in enumerate(backup_shares):
            if before[layer].sparse and needed > before[layer].backup_share:
                share = _backup_share(1.5 * needed) if self._layer.group == 1 else _pair_share(MARGIN * needed)
                self.plans[layer] = replace(before[layer], backup_share=share)
        return self.plans != before

    def observe(self, mean_nonzeros: Sequence[float], backup_shares: Sequence[float]) -> None:
        self.plans = [
            choose_plan(self._layer, nonzeros, previous=plan, backup_share=share)
            for plan, nonzeros, share in zip(self.plans, mean_nonzeros, backup_shares, strict=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        return {"plans": [asdict(plan) for plan in self.plans]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The saved choices, on this machine's backend."""
        for layer, fields in enumerate(state["plans"]):
            plan = Plan(**fields)
            if plan.sparse and self.backend != "dense":
                self.plans[layer] = replace(plan, backend=self.backend)
