"""Chooses each layer's path and buffer sizes from its recent counts, never from a clock."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import torch

from sparse_llm.ops.native.backends import resolve_backend
from sparse_llm.ops.native.build import KernelError
from sparse_llm.ops.native.hardware import bf16_is_fast, cpu_has
from sparse_llm.ops.native.library import TILE

# Few distinct sizes, and a margin before any change, because torch.compile compiles each plan anew.
_TILE_SLOTS = (32, 64, 128, TILE + 1)
_BACKUP_SHARES = (1 / 8, 1 / 4, 1 / 2, 1.0)
_MARGIN = 1.2
_CACHED_BYTES = 2**20  # a weight of this size stays in a core's own cache


@dataclass(frozen=True)
class Plan:
    """How one layer runs."""

    backend: str = "dense"
    tile_slots: int = 32
    ell_width: int = 128
    backup_share: float = 1 / 8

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


def choose_plan(
    layer: Layer, nonzeros: float, *, tokens: int | None = None, previous: Plan | None = None, backup_share: float = 0.0
) -> Plan:
    """Dense or sparse, and with which buffers, at a mean of `nonzeros` a token.

    A caller that pays Python for each call gives its `tokens`. One that pays for each change of plan gives the
    `previous` plan and the `backup_share` that it needed, and that plan is kept while it is near enough.
    """
    padded = nonzeros if previous is None else nonzeros * _MARGIN
    if layer.backend == "dense":
        return Plan()
    if layer.automatic:
        if tokens is not None and not _worth_calling(layer, tokens):
            return Plan()
        if (nonzeros if previous and previous.sparse else padded) > layer.neurons * _paying_density(layer):
            return Plan()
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


def _paying_density(layer: Layer) -> float:
    """The faster the dense GEMM, and the further the kernels must fetch their rows from, the lower."""
    if setting := os.environ.get("SPARSE_LLM_MAX_DENSITY"):
        with contextlib.suppress(ValueError):
            if 0 <= float(setting) <= 1:
                return float(setting)
        raise KernelError(f"SPARSE_LLM_MAX_DENSITY={setting} is not a share; use a number from 0 to 1, such as 0.02")
    device, dtype = layer.device, layer.dtype
    if device.type == "cuda":
        return 0.01
    if dtype == torch.bfloat16 and cpu_has("amx_bf16"):
        share = 0.01
    elif dtype == torch.bfloat16 and bf16_is_fast(device):
        share = 0.03
    else:
        share = 0.04 if cpu_has("avx512_f") else 0.06
    return 2 * share if layer.hidden_size * layer.neurons * dtype.itemsize <= _CACHED_BYTES else share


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
            return Plan(backend, slots, width)
    return Plan(backend, _TILE_SLOTS[-1], neurons)


def _backup_share(needed: float) -> float:
    return next((share for share in _BACKUP_SHARES if share >= needed), 1.0)


class Planner:
    """Keeps a plan for each layer. Given the same counts, it chooses alike on every rank and after a resume."""

    def __init__(
        self,
        backend: str,
        device: torch.device,
        dtype: torch.dtype,
        layers: int,
        hidden_size: int,
        intermediate_size: int,
        activation: str,
    ) -> None:
        if activation != "relu" and backend not in ("auto", "dense"):
            raise KernelError(f"backend={backend} needs ReLU, since {activation} is never zero; use backend=dense")
        self.backend = resolve_backend(backend, device, dtype) if activation == "relu" else "dense"
        self._layer = Layer(self.backend, backend == "auto", device, dtype, hidden_size, intermediate_size)
        # A new model is about half dense.
        self.plans = [choose_plan(self._layer, intermediate_size / 2, previous=Plan())] * layers

    def grow(self, backup_shares: Sequence[float]) -> bool:
        """Enlarges each backup that was too small. If any was, the work must be repeated."""
        before = list(self.plans)
        for layer, needed in enumerate(backup_shares):
            if before[layer].sparse and needed > before[layer].backup_share:
                self.plans[layer] = replace(before[layer], backup_share=_backup_share(1.5 * needed))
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
