"""The loss against each swept setting, and a grid of two."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.patches import Rectangle

from sparse_llm.report.comparison import Comparison, SeedGroup, signature
from sparse_llm.report.figures.chart import (
    INK,
    MARKERS,
    ORANGE,
    PALETTE,
    RING,
    Chart,
    Picture,
    escape_missing_glyphs,
    file_stem,
)
from sparse_llm.report.history import finite
from sparse_llm.report.labels import L1, format_value

_MAX_TICKS = 8  # with more values, a sweep was a search and not a grid
_MAX_GRIDS = 3
_MAX_TICK_CHARACTERS = 22


class _Setting:
    """One key along an axis. Numbers stand at their values, and anything else at 0, 1, 2 and so on."""

    def __init__(self, key: str, groups: Sequence[SeedGroup]) -> None:
        self.key = key
        values = {format_value(value): finite(value) for value in (one.runs[0].settings.get(key) for one in groups)}
        self.texts = sorted(values, key=lambda text: (values[text] is not None, values[text] or 0, text))
        self.is_numeric = None not in values.values()
        self.places = [values[text] or 0 for text in self.texts] if self.is_numeric else list(range(len(values)))

    def index(self, group: SeedGroup) -> int:
        return self.texts.index(format_value(group.runs[0].settings.get(self.key)))

    def place(self, group: SeedGroup) -> float:
        return self.places[self.index(group)]

    def label(self, chart: Chart, axis: Axis, places: Sequence[float] | None = None) -> None:
        if self.is_numeric and places is None:
            chart.use_log_scale(axis, self.places, span=4)
            if len(self.places) > _MAX_TICKS:
                return
        texts = ["…" * (len(text) > _MAX_TICK_CHARACTERS) + text[-_MAX_TICK_CHARACTERS:] for text in self.texts]
        is_crowded = axis is chart.axes.xaxis and len("".join(texts)) > 40
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
        axis.set_ticks(self.places if places is None else places, list(map(escape_missing_glyphs, texts)), **slant)


def _against_one(comparison: Comparison, setting: _Setting, quantity: str, unit: str) -> Picture:
    labels, name = comparison.labels, escape_missing_glyphs(setting.key)
    chart = Chart(f"loss-by-{file_stem(setting.key)}", f"Loss against {name}", name, unit)
    others, series = [key for key in labels.swept if key != setting.key], defaultdict(list)
    for group in comparison.finished:
        if group.measured(quantity):
            series[signature(group.runs[0], others)].append(group)
    are_lines = len(series) <= len(PALETTE) and any(len(groups) > 1 for groups in series.values())
    for i, groups in enumerate(series.values()):
        groups.sort(key=setting.place)
        chart.band(
            list(map(setting.place, groups)),
            [group.measured(quantity) for group in groups],
            labels.describe(groups[0].runs[0], others) if are_lines else "",
            color=PALETTE[i * are_lines],
            marker=MARKERS[i * are_lines % len(MARKERS)],
            linestyle="-" if setting.is_numeric and are_lines else "",
        )
    for best in comparison.best:
        chart.line([setting.place(best)], [best.mean(quantity)], "best", **RING)
    setting.label(chart, chart.axes.xaxis)
    chart.axes.margins(x=0.08 if setting.is_numeric else 0.3, y=0.08)
    return chart.picture()


def _grid(comparison: Comparison, x: _Setting, y: _Setting, quantity: str, unit: str) -> Picture:
    """A cell has the lowest loss over the other swept settings."""
    names = [escape_missing_glyphs(setting.key) for setting in (x, y)]
    chart = Chart(f"grid-{file_stem(x.key)}-{file_stem(y.key)}", "Loss by two settings", *names)
    losses = {group: fmean(values) for group in comparison.finished if (values := group.measured(quantity))}
    # One run that diverged must not give all the others one colour.
    low, median = min(losses.values()), float(np.median(list(losses.values())))
    high = min(max(losses.values()), low + 4 * (median - low)) if median > low else max(losses.values())
    bar: dict[str, Any] = {"label": unit, "extend": "max" if high < max(losses.values()) else "neither"}
    colors: dict[str, Any] = {"cmap": "Blues_r", "vmin": low, "vmax": high}
    if max(len(x.texts), len(y.texts)) > _MAX_TICKS or 2 * len(losses) <= len(x.texts) * len(y.texts) > 8:
        xs, ys = (list(map(setting.place, losses)) for setting in (x, y))
        drawn: Any = chart.axes.scatter(xs, ys, s=60, c=list(losses.values()), edgecolors=INK, **colors)
        for best in comparison.best:
            chart.line([x.place(best)], [y.place(best)], "best", **RING)
        x.label(chart, chart.axes.xaxis)
        y.label(chart, chart.axes.yaxis)
        chart.axes.margins(0.08)
        chart.figure.colorbar(drawn, **bar)
        return chart.picture()
    cells = np.full((len(y.texts), len(x.texts)), math.nan)
    for group, loss in losses.items():
        cells[y.index(group), x.index(group)] = np.fmin(cells[y.index(group), x.index(group)], loss)
    drawn = chart.axes.imshow(cells, origin="lower", aspect="auto", **colors)
    for row, column in np.argwhere(np.isfinite(cells)):
        color = "white" if drawn.norm(cells[row, column]) < 0.45 else INK
        chart.axes.text(column, row, f"{cells[row, column]:.3f}", ha="center", va="center", color=color, fontsize=9)
    for best in comparison.best:
        frame = Rectangle((x.index(best) - 0.48, y.index(best) - 0.48), 0.96, 0.96, fill=False, color=ORANGE, lw=2)
        chart.add_legend_entry("best", chart.axes.add_patch(frame))
    x.label(chart, chart.axes.xaxis, range(len(x.texts)))
    y.label(chart, chart.axes.yaxis, range(len(y.texts)))
    chart.axes.grid(False)
    chart.figure.colorbar(drawn, **bar)
    return chart.picture()


def setting_figures(comparison: Comparison) -> Iterator[Picture]:
    groups = comparison.finished
    settings = [setting for key in comparison.labels.swept if len((setting := _Setting(key, groups)).texts) > 1]
    # A loss per token means nothing across tokenizers.
    tokenizers = {signature(group.runs[0], ("data.tokenizer", "data.vocab_size")) for group in groups}
    by_byte = len(tokenizers) > 1 and all(group.measured("bits_per_byte") for group in groups)
    measure = ("bits_per_byte", "validation bits per byte") if by_byte else ("loss", "validation cross-entropy")
    for y, x in islice(combinations(settings, 2), _MAX_GRIDS):
        if len({(x.index(group), y.index(group)) for group in groups}) > max(len(x.texts), len(y.texts)) or (
            x.is_numeric and y.is_numeric and len(groups) > 2
        ):
            yield _grid(comparison, x, y, *measure)
    for setting in settings:
        if setting.key != L1:  # which has figures of its own
            yield _against_one(comparison, setting, *measure)
