"""Runs of several sizes: a line for each family of models, and the compute that one family saves over another."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from sparse_llm.report.comparison import Comparison, SeedGroup, signature
from sparse_llm.report.labels import SEED

# These may follow the size within a family. Where several configs have one size, the line takes the best.
_SCALED = (
    *(f"model.{key}" for key in ("layers", "hidden_size", "heads", "kv_heads", "head_size", "intermediate_size")),
    *(f"train.{key}" for key in ("steps", "tokens_per_parameter", "batch_size", "micro_batch_size", "validate_every")),
    *(f"train.{key}" for key in ("lr", "final_lr", "warmup_steps", "decay_steps")),
    *(f"sparsity.{key}" for key in ("warmup_start", "warmup_steps", "target_steps")),
    SEED,
)
COSTS = {"flops": "training FLOPs", "seconds": "time"}


def _loss(group: SeedGroup) -> float:
    return fmean(group.measured("loss"))


@dataclass(frozen=True)
class Family:
    name: str
    groups: list[SeedGroup]

    def line(self, cost: str) -> list[SeedGroup]:
        """The configs that no other of the family beats in both cost and loss, cheapest first."""
        line: list[SeedGroup] = []
        for group in sorted((one for one in self.groups if one.mean(cost)), key=lambda one: one.mean(cost) or 0):
            line += [group] if not line or _loss(group) < _loss(line[-1]) else []
        return line

    def cost_of(self, loss: float, cost: str) -> float | None:
        """Interpolated in the logarithm of the cost, and never extrapolated."""
        line = self.line(cost)[::-1]
        if not line or not _loss(line[0]) <= loss <= _loss(line[-1]):
            return None
        return math.exp(np.interp(loss, list(map(_loss, line)), np.log([fmean(one.measured(cost)) for one in line])))

    def versus(self, other: "Family", cost: str) -> tuple[float, float] | None:
        """The lowest loss that both reach, and this family's cost for it over the other's."""
        loss = max(min(map(_loss, family.groups)) for family in (self, other))
        own, others = self.cost_of(loss, cost), other.cost_of(loss, cost)
        return (loss, own / others) if own and others else None


def _kind(group: SeedGroup) -> str:
    return "dense" if group.is_dense else "grouped" if group.runs[0].settings["model.gate_group"] != 1 else "sparse"


def _sizes(groups: list[SeedGroup]) -> int:
    return len({signature(group.runs[0], ("model.layers", "model.hidden_size")) for group in groups})


def scalings(comparison: Comparison) -> Iterator[list[Family]]:
    """The families whose losses can be compared. The first is the reference: a dense one, if there is one."""
    for groups in comparison.comparable:
        alike = defaultdict(list)
        for group in sorted(groups, key=lambda group: not group.is_dense):
            # A target's first coefficient may be tuned for each size.
            free = (*_SCALED, *["sparsity.l1"] * group.runs[0].has_target)
            alike[signature(group.runs[0], comparison.labels.keys, without=free)].append(group)
        if all(_sizes(members) < 2 for members in alike.values()):
            continue
        kinds, families = Counter(_kind(members[0]) for members in alike.values()), []
        for members in alike.values():
            kind, label = _kind(members[0]), comparison.labels.of(members[0].runs[0], without=_SCALED)
            families.append(Family(f"{kind} {label}".strip() if kinds[kind] > 1 else kind, members))
        yield sorted(families, key=lambda family: _sizes(family.groups) < 2)


def scaling_verdicts(comparison: Comparison) -> Iterator[str]:
    for reference, *others in scalings(comparison):
        for family in others:
            found = {words: versus for cost, words in COSTS.items() if (versus := family.versus(reference, cost))}
            if not found:
                if _sizes(family.groups) > 1:
                    yield f"The families {family.name} and {reference.name} reach no loss in common; add a size."
                continue
            ratios = " and ".join(f"{ratio:.2f} times the {words}" for words, (_, ratio) in found.items())
            loss = next(iter(found.values()))[0]
            yield f"To reach a loss of {loss:.3f}, {family.name} takes {ratios} of {reference.name}."
