"""The report's numbers, unrounded, as CSV files."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from sparse_llm.analysis.printable import printable
from sparse_llm.report.comparison import Comparison
from sparse_llm.report.configs import COLUMNS
from sparse_llm.report.costs import Cost, ladders
from sparse_llm.report.history import finite
from sparse_llm.report.labels import SEED, format_value
from sparse_llm.report.runs import Run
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


def _settings(run: Run, keys: Iterable[str]) -> list[object]:
    return [v if v is None or finite(v) is not None else format_value(v) for v in map(run.settings.get, keys)]


def _write_configs(comparison: Comparison, path: Path) -> None:
    keys, best = [key for key in comparison.labels.keys if key != SEED], comparison.best
    statistics = [(one, is_std) for one in COLUMNS for is_std in (False, True)[: 1 + one.varies]]
    names = (one.name + "_std" * is_std for one, is_std in statistics)
    rows = (
        [
            *(group.label, len(group.finished), "best" * (group in best), group.mean("l1"), group.loss_change()),
            *((group.std if is_std else group.mean)(one.quantity) for one, is_std in statistics),
            *_settings(group.runs[0], keys),
            "; ".join(run.name for run in group.finished),
        ]
        for group in comparison.finished
    )
    _write(path, ["config", "seeds", "role", "l1", "loss_change", *names, *keys, "folders"], rows)


def _write_runs(comparison: Comparison, path: Path) -> None:
    keys, tasks = comparison.labels.keys, task_names(comparison)
    headers = [
        *("run", "folder", "status", "role", "step", "l1", "val_loss", "loss_change", "mean_acc", "nonzeros"),
        *("active_fraction", "dead_fraction", "tokens_per_second", "mlp_speedup", *keys),
        *(f"{task}/{measure}" for task in tasks for measure in ("acc", "acc_stderr")),
        *("parameters", "tokens", "flops", "seconds", "shots"),
    ]
    rows = [
        [
            *(comparison.run_labels[run], run.name, run.state, role(comparison, group, run), run.history.step),
            *(run.l1, run.loss, group.loss_change(run), run.mean_acc, run.nonzeros, run.active_fraction),
            *(run.dead_fraction, run.tokens_per_second, run.speedup),
            *_settings(run, keys),
            *(value for task in tasks for value in run.tasks.get(task, (None, None))),
            *(run.parameters, run.tokens, run.flops, run.seconds, run.shots),
        ]
        for group in comparison.groups
        for run in group.runs
    ]
    _write(path, headers, rows)


def write_spreadsheets(comparison: Comparison, folder: Path) -> None:
    _write_runs(comparison, folder / "runs.csv")
    _write_configs(comparison, folder / "configs.csv")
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
