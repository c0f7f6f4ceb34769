"""Writes the report's folder."""

from collections.abc import Iterable
from pathlib import Path

from sparse_llm.report.comparison import Comparison
from sparse_llm.report.configs import config_table
from sparse_llm.report.figures.analysis import analysis_figures
from sparse_llm.report.figures.chart import Picture, file_stem, report_style
from sparse_llm.report.figures.cost import cost_figures
from sparse_llm.report.figures.runs import analysis_comparison_figures, training_figures
from sparse_llm.report.figures.scaling import scaling_figures
from sparse_llm.report.figures.settings import setting_figures
from sparse_llm.report.figures.sweep import sweep_figures
from sparse_llm.report.latex import tabular
from sparse_llm.report.page import render_page
from sparse_llm.report.spreadsheets import write_spreadsheets

_FIRST = ("scaling-", "cost-seconds", "grid-", "frontier", "l1-loss", "loss-by-")  # by the start of the name
_MAX_FIRST = 3


def write_report(comparison: Comparison, title: str, folder: Path) -> Path:
    """`folder` must exist. Returns the HTML page's path."""
    write_spreadsheets(comparison, folder)
    best = [index for index, group in enumerate(comparison.finished) if group in comparison.best]
    (folder / "configs.tex").write_text(tabular(config_table(comparison), best), encoding="utf-8")
    with report_style():
        scaling = list(scaling_figures(comparison))
        results = [*scaling, *setting_figures(comparison), *cost_figures(comparison), *sweep_figures(comparison)]
        first = scaling or [one for start in _FIRST for one in results if one.name.startswith(start)][:_MAX_FIRST]
        sections = {
            "first": first,
            "sweep": [picture for picture in results if picture not in first],
            "training": training_figures(comparison),
            "analyses": analysis_comparison_figures(comparison),
        }
        by_run = {run: analysis_figures(run.analysis, file_stem(run.name)) for run in comparison.runs if run.analysis}
    _save(sections.values(), folder / "figures")
    _save(by_run.values(), folder / "figures" / "runs")
    page = folder / "report.html"
    page.write_text(render_page(comparison, title, sections, by_run), encoding="utf-8")
    return page


def _save(lists: Iterable[list[Picture]], folder: Path) -> None:
    for picture in (picture for pictures in lists for picture in pictures):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{picture.name}.png").write_bytes(picture.png)
        (folder / f"{picture.name}.pdf").write_bytes(picture.pdf)
