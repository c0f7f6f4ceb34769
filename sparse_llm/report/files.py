"""Writes the report's folder."""

import hashlib
import os
import re
from pathlib import Path

from sparse_llm.report.chart import report_style
from sparse_llm.report.comparison import Comparison
from sparse_llm.report.figures_analysis import analysis_figures
from sparse_llm.report.figures_cost import cost_figures
from sparse_llm.report.figures_runs import analysis_comparison_figures, training_figures
from sparse_llm.report.figures_sweep import sweep_figures
from sparse_llm.report.page import render_page
from sparse_llm.report.spreadsheets import write_spreadsheets


def _file_stem(name: str) -> str:
    """A run's name as a file name. If it had to be changed, a hash keeps it distinct from similar names."""
    stem = re.sub(r"[^A-Za-z0-9_.=-]+", "_", name)[-80:]
    return stem if stem == name else f"{stem}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:6]}"


def write_report(comparison: Comparison, title: str, folder: Path) -> Path:
    """`folder` and its figures/ must exist. Returns the HTML page's path."""
    write_spreadsheets(comparison, folder)
    with report_style():
        sections = {
            "sweep": [*cost_figures(comparison), *sweep_figures(comparison)],
            "training": training_figures(comparison),
            "analyses": analysis_comparison_figures(comparison),
        }
        by_run = {run: analysis_figures(run.analysis, _file_stem(run.name)) for run in comparison.runs if run.analysis}
    for pictures in (*sections.values(), *by_run.values()):
        for picture in pictures:
            (folder / "figures" / f"{picture.name}.png").write_bytes(picture.png)
    page = folder / "report.html"
    page.write_text(render_page(comparison, title, sections, by_run), encoding="utf-8")
    return page
