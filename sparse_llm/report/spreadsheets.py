"""The report's numbers, unrounded, as CSV files."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from sparse_llm.analysis.printable import printable
from sparse_llm.report.comparison import Comparison
from sparse_llm.report.costs import Cost, ladders
from sparse_llm.report.history import finite
from sparse_llm.report.labels import format_value
from sparse_llm.report.summary import role, task_names

_FORMULA_STARTS = ("=", "+", "-", "@")


def escape_formula(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, even in quotes, unless an apostrophe comes first."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def _write(path: Path, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for row in (headers, *rows):
            writer.writerow([escape_formula(cell) if isinstance(cell, str) else cell for cell in row])


def _write_runs(comparison: Comparison, path: Path) -> None:
    keys, tasks = comparison.labels.keys, task_names(comparison)
    headers = [
        *("run", "folder", "status", "role", "step", "l1", "val_loss", "loss_change", "mean_acc", "nonzeros"),
        *("active_fraction", "dead_fraction", "tokens_per_second", "mlp_speedup", *keys),
        *(f"{task}/{measure}" for task in tasks for measure in ("acc", "acc_stderr")),
    ]
    rows = [
        [
            *(comparison.run_labels[run], run.name, run.state, role(comparison, group, run), run.history.step),
            *(run.l1, run.loss, group.loss_change(run), run.mean_acc, run.nonzeros, run.active_fraction),
            *(run.dead_fraction, run.tokens_per_second, run.speedup),
            *(v if v is None or finite(v) is not None else format_value(v) for v in map(run.settings.get, keys)),
            *(value for task in tasks for value in run.tasks.get(task, (None, None))),
        ]
        for group in comparison.groups
        for run in group.runs
    ]
    _write(path, headers, rows)


def write_spreadsheets(comparison: Comparison, folder: Path) -> None:
    _write_runs(comparison, folder / "runs.csv")
    if found := ladders(comparison):
        _write(
            folder / "costs.csv",
            ["run", "seeds", "neurons", "val_loss", *Cost._fields, *(f"dense_loss_at_{name}" for name in Cost._fields)],
            (
                [
                    *(point.group.label, len(point.group.finished), point.neurons, point.loss, *point.cost),
                    *(ladder.dense_loss(point, measure) for measure in Cost._fields),
                ]
                for ladder in found
                for point in ladder.points
            ),
        )
    analyses = [(comparison.run_labels[run], run.analysis) for run in comparison.runs if run.analysis]
    _write(
        folder / "layers.csv",
        ["run", "layer", "neurons", "mean_nonzeros", "max_nonzeros", "dead_neurons", "speedup"],
        (
            [label, index, layer.neurons, layer.mean_nonzeros, layer.max_nonzeros, layer.dead_neurons, layer.speedup]
            for label, analysis in analyses
            for index, layer in enumerate(analysis.layers)
        ),
    )
    _write(
        folder / "tokens.csv",
        ["run", "activity", "id", "token", "count", "nonzeros"],
        (
            [label, end, token.id, token.text, token.count, token.nonzeros]
            for label, analysis in analyses
            for end, tokens in (("most", analysis.most_active), ("least", analysis.least_active))
            for token in tokens
        ),
    )
