"""One small figure with the report's look. Each holds a single plot, so that it can be read on a phone."""

import hashlib
import io
import math
import os
import re
import textwrap
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from sparse_llm.analysis.printable import escaped, printable

INK, GREY, BLUE, ORANGE = "#1c2430", "#6b7480", "#1f6fb2", "#d9600f"
PALETTE = (BLUE, ORANGE, "#1a9468", "#b8439a", "#c79a00", "#54aede", "#6f4fc4", "#c8323c", "#7d9b2a", "#8c5a3c")
MARKERS = "osD^vP"
RING: dict[str, Any] = {"marker": "o", "markersize": 13, "markerfacecolor": "none", "color": INK, "linestyle": ""}

_WIDTH, _HEIGHT, _LEGEND_LINE = 4.8, 3.3, 0.19  # inches
_LEGEND_CHARACTERS, _HANDLE_CHARACTERS = 66, 6
_STYLE = {
    "text.parse_math": False,  # a `$` in a name or a token is a dollar sign
    "font.size": 10,
    "axes.titlesize": 11.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ed",
    "lines.linewidth": 1.6,
    "lines.markersize": 5,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "legend.labelspacing": 0.35,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.7,
    "legend.handletextpad": 0.5,
    "savefig.dpi": 170,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), GREY),
}


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    png: bytes
    pdf: bytes


def file_stem(name: str) -> str:
    """A name as a file name. If it had to be changed, a hash keeps it distinct from similar names."""
    stem = re.sub(r"[^A-Za-z0-9_.=-]+", "_", name)[-80:]
    return stem if stem == name else f"{stem}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:6]}"


def report_style() -> AbstractContextManager[None]:
    """Our style on top of matplotlib's defaults. The user's are ignored: `text.usetex` would pass labels to TeX."""
    return matplotlib.style.context(["default", _STYLE])


def escape_missing_glyphs(text: str) -> str:
    """Escapes characters that the font lacks, which would be drawn as empty boxes."""
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    return "".join(c if font.get_char_index(ord(c)) else escaped(c) for c in printable(text))


def _plain(value: float, position: object = None) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:g}"


class Chart:
    def __init__(self, name: str, title: str, x: str, y: str) -> None:
        self.name, self.title = name, title
        self.figure = Figure(figsize=(_WIDTH, _HEIGHT), layout="constrained")
        self.axes: Axes = self.figure.subplots()
        self.axes.set(title=title, xlabel=x, ylabel=y)
        self._legend: dict[str, Any] = {}

    def line(self, x: Any, y: Any, label: str, **style: Any) -> None:
        if len(x):
            (line,) = self.axes.plot(x, y, **{"marker": "o" if len(x) == 1 else "", **style})
            self.add_legend_entry(label, line)

    def band(self, x: Any, seeds: Sequence[Sequence[float]], label: str, **style: Any) -> None:
        """The mean over seeds at each x, and one standard deviation on either side: as bars, if there is no line."""
        means, spreads = np.array([(fmean(y), stdev(y) if len(y) > 1 else 0) for y in seeds]).reshape(-1, 2).T
        self.line(x, means, label, **style)
        if spreads.any() and (len(x) == 1 or style.get("linestyle") == ""):
            self.axes.errorbar(x, means, spreads, fmt="none", color=style["color"], linewidth=1, capsize=3)
        elif spreads.any():
            self.axes.fill_between(x, means - spreads, means + spreads, color=style["color"], alpha=0.2, linewidth=0)

    def add_legend_entry(self, label: str, artist: Any) -> None:
        if label:
            self._legend.setdefault(label, artist)

    def use_integer_x_ticks(self) -> None:
        self.axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        self.axes.xaxis.set_major_formatter(_plain)

    def use_log_scale(self, axis: Axis, values: Iterable[float], span: float = 5) -> None:
        """Switches to a log scale if the values span a wide range, or to symlog if one is zero, as for a dead layer."""
        values = list(values)
        positive = [value for value in values if value > 0]
        if not positive or max(positive) < span * min(positive):
            return
        set_scale = self.axes.set_xscale if axis is self.axes.xaxis else self.axes.set_yscale
        if len(positive) == len(values):
            set_scale("log")
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if max(values) < 100 * min(values) else (1,)))
        else:
            set_scale("symlog", linthresh=10 ** math.floor(math.log10(min(positive))), linscale=0.5)
        axis.set_major_formatter(_plain)
        axis.set_minor_locator(ticker.NullLocator())

    def _add_legend(self, labels: Sequence[str]) -> None:
        lengths = np.array([len(label) + _HANDLE_CHARACTERS for label in labels])
        widths = {n: sum(map(max, np.array_split(lengths, n))) for n in range(1, min(4, len(labels)) + 1)}
        columns = max((n for n, width in widths.items() if width <= _LEGEND_CHARACTERS), default=1)
        wrapped = [textwrap.fill(label, _LEGEND_CHARACTERS - 2 * _HANDLE_CHARACTERS) for label in labels]
        lines = math.ceil(sum(label.count("\n") + 1 for label in wrapped) / columns)
        self.figure.set_figheight(self.figure.get_figheight() + _LEGEND_LINE * lines + 0.1)
        self.figure.legend(list(self._legend.values()), wrapped, loc="outside lower center", ncols=columns)

    def picture(self) -> Picture:
        if self._legend:
            self._add_legend([escape_missing_glyphs(label) for label in self._legend])
        png, pdf = io.BytesIO(), io.BytesIO()
        self.figure.savefig(png, format="png", metadata={"Software": None})
        self.figure.set_layout_engine("none")  # laying out takes most of the time, and is done
        self.figure.savefig(pdf, format="pdf", metadata=dict.fromkeys(("Creator", "Producer", "CreationDate")))
        return Picture(self.name, self.title, png.getvalue(), pdf.getvalue())
