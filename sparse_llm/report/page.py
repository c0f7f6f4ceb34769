"""Fills the page's template. Everything is escaped there; nothing here builds HTML."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import numpy as np

from sparse_llm import __version__
from sparse_llm.analysis import tables
from sparse_llm.analysis.printable import printable
from sparse_llm.analysis.record import Piece
from sparse_llm.report import summary
from sparse_llm.report.comparison import Comparison
from sparse_llm.report.configs import config_table
from sparse_llm.report.figures.chart import Picture
from sparse_llm.report.runs import Run


@dataclass(frozen=True)
class ShadedPassage:
    low: float
    high: float
    pieces: list[tuple[str, float, float]]  # text, non-zeros, and a shade from 0 to 1


def shade(passage: Sequence[Piece]) -> ShadedPassage:
    # Scale between percentiles: a sequence's first token is so active that all the others would be pale.
    low, high = map(float, np.percentile([piece.nonzeros for piece in passage], [3, 97]))
    pieces = [
        (
            "↵\n".join(map(printable, piece.text.split("\n"))),
            piece.nonzeros,
            min(1, max(0, (piece.nonzeros - low) / (high - low))) if high > low else 0.5,
        )
        for piece in passage
    ]
    return ShadedPassage(low, high, pieces)


def render_page(
    comparison: Comparison,
    title: str,
    sections: Mapping[str, Sequence[Picture]],
    by_run: Mapping[Run, Sequence[Picture]],
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"printable": printable, "base64": lambda png: base64.b64encode(png).decode()}
    chosen = [run for group in comparison.chosen for run in group.finished if run in by_run]
    return environment.get_template("page.html.jinja").render(
        title=title,
        version=__version__,
        comparison=comparison,
        roles=[summary.role(comparison, group, run) for group in comparison.groups for run in group.runs],
        sections=sections,
        configs=config_table(comparison),
        config_roles=["chosen" * (group in comparison.best) for group in comparison.finished],
        by_run=by_run,
        opened=next(iter([*chosen, *by_run]), None),
        summary=summary,
        tables=tables,
        shade=shade,
    )
