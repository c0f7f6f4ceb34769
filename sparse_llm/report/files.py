"""Writes the report's folder."""

import hashlib
import os
import re
from pathlib import Path

from sparse_llm.report.chart import report_style
from sparse_llm.report.comparison import Comparison
from sparse_llm.report.figures_analysis import of_analysis
from sparse_llm.report.figures_runs import across_analyses, over_training
from sparse_llm.report.figures_sweep import against_l1
from sparse_llm.report.page import render_page
from sparse_llm.report.spreadsheets import write_spreadsheets


def _file_stem(name: str) -> str:
    """A run's name if it is fit for a file's. Otherwise a hash keeps it apart from names that look alike."""
    stem = re.sub(r"[^A-Za-z0-9_.=-]+", "_", name)[-80:]
    return stem if stem == name else f"{stem}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:6]}"


def write_report(comparison: Comparison, title: str, folder: Path) -> Path:
    """`folder` and its figures/ exist. Gives the page's path."""
    write_spreadsheets(comparison, folder)
    with report_style():
        sections = {
            "sweep": against_l1(comparison),
            "training": over_training(comparison),
            "analyses": across_analyses(comparison),
        }
        by_run = {run: of_analysis(run.analysis, _file_stem(run.name)) for run in comparison.runs if run.analysis}
    for pictures in (*sections.values(), *by_run.values()):
        for picture in pictures:
            (folder / "figures" / f"{picture.name}.png").write_bytes(picture.png)
    page = folder / "report.html"
    page.write_text(render_page(comparison, title, sections, by_run), encoding="utf-8")
    return page
