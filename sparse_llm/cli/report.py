"""`sparse-llm report`."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from sparse_llm.cli import analyze
from sparse_llm.cli.arguments import command_parser
from sparse_llm.cli.failure import fail

if TYPE_CHECKING:
    from sparse_llm.report.runs import Run

_EXAMPLES = """\
examples:
  sparse-llm report runs/my-run
  sparse-llm report runs/my-sweep                  every run beneath the folder
  sparse-llm report runs/a runs/b --output a-vs-b
  sparse-llm report runs/my-sweep --no-analyze     loads no model"""


def _percent(text: str) -> float:
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a percentage of 0 or more")
    return value


def main(argv: Sequence[str]) -> None:
    description = "Turn runs into tables as CSV and LaTeX, figures as PNG and PDF, and one self-contained page."
    parser = command_parser("report", description, _EXAMPLES)
    add = parser.add_argument
    add("folders", nargs="+", type=Path, metavar="RUN_OR_SWEEP", help="a run, or any folder with runs beneath it")
    add("--output", type=Path, metavar="FOLDER", help="default: report/ in RUN_OR_SWEEP, or here if there are several")
    add("--within", type=_percent, default=2.0, metavar="PERCENT", help="loss allowed above the baseline's; default: 2")
    add("--no-analyze", action="store_true", help="do not analyze finished runs that lack an analysis.json")
    arguments = parser.parse_args(argv)
    folders = [folder.expanduser() for folder in arguments.folders]
    output = arguments.output.expanduser() if arguments.output else Path(*folders[: len(folders) == 1], "report")

    from sparse_llm.analysis.printable import printable
    from sparse_llm.report.comparison import compare
    from sparse_llm.report.runs import ReportError, read_runs
    from sparse_llm.report.summary import describe

    try:
        runs = read_runs(folders)
        (output / "figures").mkdir(parents=True, exist_ok=True)  # before the slow part, so that a failure comes at once
        if not arguments.no_analyze:
            _analyze_missing(runs)
        comparison = compare(runs, arguments.within / 100)

        from sparse_llm.report.files import write_report

        page = write_report(comparison, ", ".join(folder.resolve().name for folder in folders), output)
    except ReportError as error:
        fail(printable(error))
    except OSError as error:
        fail(printable(f"{error.filename or output} cannot be written ({error.strerror}); name another --output."))
    print(f"{describe(comparison)}\n\nThe page is {printable(page)}, with the CSV files and figures beside it.")


def _analyze_missing(runs: Sequence["Run"]) -> None:
    from sparse_llm.analysis.printable import printable
    from sparse_llm.analysis.record import AnalysisError, write_analysis

    missing = [run for run in runs if run.wants_analysis]
    for count, run in enumerate(missing, 1):
        print(f"Analyzing {printable(run.name)} ({count} of {len(missing)})", file=sys.stderr, flush=True)
        from sparse_llm.analysis.job import analyze as study  # loads torch

        try:
            run.analysis = study(analyze.parse(["--", str(run.path)]))
            write_analysis(run.analysis, run.folder.analysis)
        except AnalysisError as error:
            run.notes.append(f"Its analysis is not stored: {error}")
