"""Chooses each layer's path and buffer sizes from its recent counts, never from a clock."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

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


def paying_nonzeros(device: torch.device, dtype: torch.dtype, hidden_size: int, neurons: int) -> float:
    """The active neurons a token up to which `auto` takes the kernels."""
    return neurons * _paying_density(device, dtype, cached=hidden_size * neurons * dtype.itemsize <= _CACHED_BYTES)


def _paying_density(device: torch.device, dtype: torch.dtype, cached: bool) -> float:
    """The faster the dense GEMM, and the further the kernels must fetch their rows from, the lower."""
    if setting := os.environ.get("SPARSE_LLM_MAX_DENSITY"):
        with contextlib.suppress(ValueError):
            if 0 <= float(setting) <= 1:
                return float(setting)
        raise KernelError(f"SPARSE_LLM_MAX_DENSITY={setting} is not a share; use a number from 0 to 1, such as 0.02")
    if device.type == "cuda":
        return 0.01
    if dtype == torch.bfloat16 and cpu_has("amx_bf16"):
        share = 0.01
    elif dtype == torch.bfloat16 and bf16_is_fast(device):
        share = 0.03
    else:
        share = 0.04 if cpu_has("avx512_f") else 0.06
    return 2 * share if cached else share


def worth_calling(x: torch.Tensor, neurons: int) -> bool:
    """Whether the dense block would take longer than Python needs to start the kernels, about 0.1 ms."""
    # Reading a weight from memory costs about as much as multiplying it with this many tokens.
    reading, enough = (200, 2e10) if x.is_cuda else (12, 5e6)
    return (x.numel() + reading * x.shape[-1]) * neurons >= enough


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
        gated: bool,
        activation: str,
    ) -> None:
        if activation != "relu" and backend not in ("auto", "dense"):
            raise KernelError(f"backend={backend} needs ReLU, since {activation} is never zero; use backend=dense")
        self.backend = resolve_backend(backend, device, dtype) if activation == "relu" else "dense"
        self._neurons = intermediate_size
        self._automatic = backend == "auto"
        self._limit = paying_nonzeros(device, dtype, hidden_size, intermediate_size)
        # A new model is about half dense.
        self.plans = [self._next_plan(Plan(), intermediate_size / 2, 0.0)] * layers

    def grow(self, backup_shares: Sequence[float]) -> bool:
        """Enlarges each backup that was too small. If any was, the work must be repeated."""
        before = list(self.plans)
        for layer, needed in enumerate(backup_shares):
            if before[layer].sparse and needed > before[layer].backup_share:
                self.plans[layer] = replace(before[layer], backup_share=_backup_share(1.5 * needed))
        return self.plans != before

    def observe(self, mean_nonzeros: Sequence[float], backup_shares: Sequence[float]) -> None:
        self.plans = [self._next_plan(*seen) for seen in zip(self.plans, mean_nonzeros, backup_shares, strict=True)]

    def _next_plan(self, plan: Plan, nonzeros: float, needed: float) -> Plan:
        padded = nonzeros * _MARGIN
        if self.backend == "dense" or (self._automatic and (nonzeros if plan.sparse else padded) > self._limit):
            return Plan()
        least, roomy = (sized_plan(self.backend, count, self._neurons) for count in (nonzeros, padded))
        if not plan.sparse or not least.tile_slots <= plan.tile_slots <= roomy.tile_slots:
            # What the new sizes will leave to the backup is unknown, and a repeated step costs more than spare rows.
            return roomy if roomy.tile_slots > TILE else replace(roomy, backup_share=1 / 2)
        if _backup_share(1.5 * needed) <= plan.backup_share <= _backup_share(3 * needed):
            return plan
        return replace(plan, backup_share=_backup_share(2 * needed))

    def state_dict(self) -> dict[str, Any]:
        return {"plans": [asdict(plan) for plan in self.plans]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The saved choices, on this machine's backend."""
        for layer, fields in enumerate(state["plans"]):
            plan = Plan(**fields)
            if plan.sparse and self.backend != "dense":
                self.plans[layer] = replace(plan, backend=self.backend)
