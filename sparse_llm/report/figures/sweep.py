"""Figures with a point for each finished seed group: quality, sparsity and speed against L1."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

from matplotlib.ticker import NullLocator

from sparse_llm.report.comparison import Comparison, SeedGroup, signature
from sparse_llm.report.figures.chart import GREY, MARKERS, PALETTE, RING, Chart, Picture
from sparse_llm.report.labels import L1, SEED, TARGET, format_value

_MAX_TICKS = 7
# Name, title, the runs' quantity, its unit, and the factor that gives this unit.
_AGAINST_L1 = (
    ("l1-loss", "Loss against L1", "loss", "validation cross-entropy", 1),
    ("l1-accuracy", "Accuracy against L1", "comparable_acc", "mean task accuracy, %", 100),
    ("l1-nonzeros", "Non-zeros against L1", "nonzeros", "active neurons per token", 1),
    ("l1-training-speed", "Training speed against L1", "tokens_per_second", "tokens per second", 1),
    ("l1-speedup", "MLP speed-up against L1", "speedup", "speed-up over dense", 1),
)

Points = dict[SeedGroup, tuple[float, list[float]]]  # x, and each seed's y


def _series(comparison: Comparison) -> Iterator[tuple[str, list[SeedGroup], dict[str, Any]]]:
    """Yields each series of groups that differ only in L1, or only in their target, with its label and style."""
    labels, varied = comparison.labels, (L1, TARGET, SEED)
    series = defaultdict(list)
    for group in comparison.groups:
        run = group.runs[0]
        if group.finished:
            series[signature(run, labels.keys, without=varied), run.has_target].append(group)
    for i, ((_, has_target), groups) in enumerate(series.items()):
        label = f"{labels.of(groups[0].runs[0], without=varied)} {'with a target' * has_target}".strip()
        style = {"color": PALETTE[i % len(PALETTE)], "marker": MARKERS[i % len(MARKERS)]}
        yield label or ("L1 sweep" if len(series) > 1 else ""), groups, style


def _draw(chart: Chart, comparison: Comparison, points: Points) -> None:
    for label, groups, style in _series(comparison):
        drawn = sorted(points[group] for group in groups if group in points)
        chart.band([x for x, _ in drawn], [seeds for _, seeds in drawn], label, **style)
    for x, seeds in (points[group] for group in comparison.chosen if group in points):
        chart.line([x], [fmean(seeds)], "chosen", **RING)


def _l1_axis(chart: Chart, coefficients: Sequence[float]) -> None:
    """A log axis with 0 just left of the other values, and ticks at as many of the runs' coefficients as fit."""
    values = sorted({float(f"{value:.2g}") for value in coefficients})
    if positive := [value for value in coefficients if value > 0]:
        decades = math.log10(max(positive) / min(positive))
        chart.axes.set_xscale("symlog", linthresh=min(positive), linscale=max(0.2, decades / 5))
    places = chart.axes.xaxis.get_transform().transform(values)
    gap, ticks = (places[-1] - places[0]) / (_MAX_TICKS + 1), [0]
    for index in range(1, len(values)):
        if places[index] - places[ticks[-1]] >= gap:
            ticks.append(index)
    chart.axes.set_xticks([values[i] for i in ticks], [format_value(values[i]) for i in ticks])
    chart.axes.xaxis.set_minor_locator(NullLocator())
    chart.axes.autoscale_view()


def _frontier(comparison: Comparison) -> Iterator[Picture]:
    points: Points = {
        group: (100 * active, [100 * (group.loss_change(run) or 0) for run in group.finished])
        for group in comparison.groups
        if (active := group.mean("active_fraction")) is not None and group.loss_change() is not None
    }
    if len(points) < 2:
        return
    chart = Chart("frontier", "Loss against sparsity", "active neurons, %", "loss above the baseline's, %")
    _draw(chart, comparison, points)
    chart.axes.axhline(0, color=GREY, linewidth=0.8)
    limit = 100 * comparison.within
    chart.add_legend_entry(f"{limit:g}% limit", chart.axes.axhline(limit, color=GREY, linestyle="--", linewidth=1))
    chart.use_log_scale(chart.axes.xaxis, [x for x, _ in points.values()])
    yield chart.picture()


def sweep_figures(comparison: Comparison) -> list[Picture]:
    pictures = list(_frontier(comparison))
    if all(len(groups) < 2 for _, groups, _ in _series(comparison)) and L1 not in comparison.labels.swept:
        return pictures
    for name, title, quantity, unit, factor in _AGAINST_L1:
        points: Points = {
            group: (l1, [factor * value for value in values])
            for group in comparison.groups
            if (l1 := group.mean("l1")) is not None and (values := group.measured(quantity))
        }
        if len(points) < 2:
            continue
        chart = Chart(name, title, "L1 coefficient", unit)
        _draw(chart, comparison, points)
        _l1_axis(chart, [x for x, _ in points.values()])
        if quantity == "nonzeros":
            chart.use_log_scale(chart.axes.yaxis, [value for _, seeds in points.values() for value in seeds])
        elif quantity == "speedup":
            chart.axes.axhline(1, color=GREY, linewidth=0.8)
        elif quantity == "tokens_per_second":
            chart.axes.set_ylim(0, 1.1 * chart.axes.dataLim.ymax)
            chart.axes.yaxis.set_major_formatter("{x:,.0f}")
        pictures.append(chart.picture())
    return pictures
