"""What a run costs, in the MLPs' multiplications and in time, beside what dense runs reach at the same cost."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np

from sparse_llm.config.identity import defining_settings
from sparse_llm.report.comparison import Comparison, SeedGroup, signature
from sparse_llm.report.runs import Run
from sparse_llm.report.size import mlp_multiplications, mlp_rows

# Runs are compared if they differ only in their MLP, its penalty, their optimiser and their length.
_SHARED = ("model.layers", "model.hidden_size", "train.seq_len", "train.validation_tokens", "train.init_from")
PER_TOKEN = ("forward", "training")


class Cost(NamedTuple):
    """The multiplications are those of all layers' MLPs."""

    forward: float  # for a token, at the final activity
    training: float  # the same, forward and backward
    whole_run: float  # every step as it ran, so with the dense start
    seconds: float  # of the steps, without validation and saving


class Point(NamedTuple):
    group: SeedGroup
    neurons: int
    is_dense: bool
    tokens: float
    loss: float  # this and the cost are means over the seeds
    cost: Cost


def _neurons(run: Run) -> int:
    count, fraction = (run.history.latest(f"sparsity/{key}") for key in ("nonzeros", "active_fraction"))
    return round(count / fraction) if count and fraction else 0


def _cost(run: Run, is_dense: bool) -> Cost:
    neurons, settings = _neurons(run), run.settings
    active = neurons if is_dense else run.nonzeros or 0.0
    rows = mlp_rows(neurons, settings["model.gate_group"], settings["model.gated"], active)
    forward, training = (settings["model.layers"] * settings["model.hidden_size"] * count for count in rows)
    return Cost(forward, training, mlp_multiplications(run.history, neurons, settings), run.seconds or math.nan)


@dataclass(frozen=True)
class Ladder:
    """Runs whose losses can be compared, among them dense ones of several widths."""

    points: list[Point]

    @property
    def sparse(self) -> list[Point]:
        return [point for point in self.points if not point.is_dense]

    def dense_line(self, measure: str, tokens: float) -> list[Point]:
        """The dense runs that no other beats in both cost and loss, cheapest first."""
        dense = [p for p in self.points if p.is_dense and (p.tokens == tokens or measure not in PER_TOKEN)]
        line: list[Point] = []
        for point in sorted(dense, key=lambda point: (getattr(point.cost, measure), point.loss)):
            line += [point] if not line or point.loss < line[-1].loss else []
        return line

    def dense_loss(self, point: Point, measure: str) -> float | None:
        """At the point's cost, interpolated in the logarithm of the cost. None beyond the line's ends."""
        line = self.dense_line(measure, point.tokens)
        costs = [math.log(getattr(dense.cost, measure)) for dense in line]
        return _between(math.log(getattr(point.cost, measure)), costs, [dense.loss for dense in line])

    def time_ratio(self, point: Point) -> float | None:
        """The point's time over that in which the dense line reaches its loss."""
        line = self.dense_line("seconds", point.tokens)[::-1]
        found = _between(point.loss, [dense.loss for dense in line], [math.log(dense.cost.seconds) for dense in line])
        return None if found is None else point.cost.seconds / math.exp(found)


def _between(x: float, xs: Sequence[float], ys: Sequence[float]) -> float | None:
    return float(np.interp(x, xs, ys)) if xs and xs[0] <= x <= xs[-1] else None


def _point(group: SeedGroup) -> Point | None:
    runs = group.finished
    if (
        not runs
        or not _neurons(runs[0])
        or not all(run.history.latest("kernels/sparse_layers") is not None for run in runs)
    ):
        return None
    is_dense = group.is_dense
    cost = Cost(*map(fmean, zip(*(_cost(run, is_dense) for run in runs), strict=True)))
    point = Point(
        group, _neurons(runs[0]), is_dense, runs[0].history.latest("tokens") or 0, fmean(group.measured("loss")), cost
    )
    return point if all(0 < value < math.inf for value in cost) else None


def ladders(comparison: Comparison) -> list[Ladder]:
    alike = defaultdict(list)
    for point in filter(None, map(_point, comparison.groups)):
        run = point.group.runs[0]
        data = [key for key in defining_settings(run.settings) if key.startswith("data.")]
        alike[signature(run, [*data, *_SHARED])].append(point)
    return [Ladder(points) for points in alike.values() if len({p.neurons for p in points if p.is_dense}) > 1]


def cost_verdicts(comparison: Comparison) -> Iterator[str]:
    names = {"forward": "forward", "training": "in training", "whole_run": "over the whole run"}
    for ladder in ladders(comparison):
        for point in ladder.sparse:
            losses = {words: ladder.dense_loss(point, measure) for measure, words in names.items()}
            changes = [f"{point.loss / loss - 1:+.2%} {words}" for words, loss in losses.items() if loss]
            versus = ", ".join(changes) or "unknown, since no two dense runs bracket its cost"
            ratio = ladder.time_ratio(point)
            time = f" It takes {ratio:.2f} of the dense runs' time to that loss." if ratio else ""
            yield f"{point.group.label}: its loss against dense runs of equal multiplications is {versus}.{time}"
