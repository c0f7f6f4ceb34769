"""Figures with a line for each config: over training, over layers and over positions."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np

from sparse_llm.analysis.record import Analysis
from sparse_llm.report.comparison import Comparison, signature
from sparse_llm.report.figures.chart import INK, PALETTE, Chart, Picture
from sparse_llm.report.labels import L1, SEED, format_value
from sparse_llm.report.runs import Run

_DASHES = ("-", "--", ":", "-.")
_MAX_MARKERS = 24


def _styles(comparison: Comparison) -> list[dict[str, Any]]:
    """A line style for each seed group, the same in every figure. If only L1 varies, the colours follow its order."""
    groups = comparison.groups
    baseline = next((group for group in groups if group.is_baseline), None)
    others = [group for group in groups if group is not baseline]
    variants = {signature(run, comparison.labels.keys, without=(L1, SEED)) for run in comparison.runs}
    colors: Sequence[Any] = PALETTE
    if len(variants) == 1 and len(others) > 3:
        colors = list(matplotlib.colormaps["plasma"](np.linspace(0.1, 0.85, len(others))))
    styles = {
        group: {"color": colors[i % len(colors)], "linestyle": _DASHES[i // len(colors) % len(_DASHES)]}
        for i, group in enumerate(others)
    }
    return [styles.get(group, {"color": INK}) for group in groups]


def _draw(chart: Chart, comparison: Comparison, curve: Callable[[Run], tuple[Any, Any]]) -> list[float]:
    """Draws a line for each config, with a band over its finished seeds, and returns all the y values."""
    values: list[float] = []
    for group, style in zip(comparison.groups, _styles(comparison), strict=True):
        label = group.label if len(comparison.groups) > 1 else ""
        for runs in (group.finished, *([run] for run in group.runs if run not in group.finished)):
            if curves := [(x, y) for x, y in map(curve, runs) if len(x)]:
                x = min((x for x, _ in curves), key=lambda x: x[-1])  # seeds differ in their times
                seeds = np.transpose([np.interp(x, *one) for one in curves])
                chart.band(x, seeds.tolist(), label, marker="o" * (len(x) <= _MAX_MARKERS), markersize=3.5, **style)
                values += list(seeds.flat)
    return values


def _over_steps(comparison: Comparison, name: str, title: str, key: str, unit: str) -> Iterator[Picture]:
    by_time = name.endswith("-by-time")

    def curve(run: Run) -> tuple[Any, Any]:
        steps, values = run.history.curve(key)
        if by_time:
            minutes = run.history.minutes_at(steps)
            return minutes[np.isfinite(minutes)], values[np.isfinite(minutes)]
        return steps, 100 * values if key.endswith("_fraction") else values

    chart = Chart(name, title, "minutes of training" if by_time else "step", unit)
    if not (values := _draw(chart, comparison, curve)):
        return
    if not by_time:
        chart.use_integer_x_ticks()
    if key == "sparsity/nonzeros":
        chart.use_log_scale(chart.axes.yaxis, values)
    elif key == "sparsity/l1":
        chart.axes.yaxis.set_major_formatter(lambda value, _: format_value(float(f"{value:.3g}")))
    elif key.endswith("/ce"):
        # The first steps' loss would flatten all that follows.
        later = [value for _, y in map(curve, comparison.runs) for value in y[len(y) // 20 :]]
        if (span := max(later) - min(values)) > 0:
            chart.axes.set_ylim(min(values) - 0.05 * span, max(later) + 0.05 * span)
    yield chart.picture()


def training_figures(comparison: Comparison) -> list[Picture]:
    figures = [
        ("training-loss", "Training loss", "loss/ce", "cross-entropy"),
        ("validation-loss", "Validation loss", "val/ce", "cross-entropy"),
        ("loss-by-time", "Training loss against wall-clock time", "loss/ce", "cross-entropy"),
        ("nonzeros", "Non-zeros", "sparsity/nonzeros", "active neurons per token"),
        ("dead-neurons", "Dead neurons", "sparsity/dead_fraction", "% of neurons"),
    ]
    if any(run.history.varies("sparsity/l1") for run in comparison.runs):
        figures.append(("coefficient", "L1 coefficient", "sparsity/l1", "coefficient"))
    return [picture for figure in figures for picture in _over_steps(comparison, *figure)]


def _analyzed(values: Callable[[Analysis], list[float]], first: int) -> Callable[[Run], tuple[Any, Any]]:
    def curve(run: Run) -> tuple[Any, Any]:
        y = values(run.analysis) if run.analysis else []
        return range(first, first + len(y)), y

    return curve


def analysis_comparison_figures(comparison: Comparison) -> list[Picture]:
    if sum(run.analysis is not None for run in comparison.runs) < 2:
        return []
    layers = Chart("layers", "Non-zeros by layer", "layer", "active neurons per token")
    values = _draw(layers, comparison, _analyzed(lambda a: [layer.mean_nonzeros for layer in a.layers], 0))
    layers.use_integer_x_ticks()
    layers.use_log_scale(layers.axes.yaxis, values)
    positions = Chart("positions", "Non-zeros by position", "position in the sequence", "active neurons per token")
    values = _draw(positions, comparison, _analyzed(lambda a: a.position_nonzeros, 1))
    positions.use_log_scale(positions.axes.xaxis, positions.axes.dataLim.intervalx)
    positions.use_log_scale(positions.axes.yaxis, values)
    return [layers.picture(), positions.picture()]
