"""The table of runs and the notes beneath it, for the terminal and the page."""

from sparse_llm.analysis.printable import printable
from sparse_llm.analysis.tables import MISSING, Table, number
from sparse_llm.report.comparison import Comparison, SeedGroup
from sparse_llm.report.configs import config_table
from sparse_llm.report.costs import cost_verdicts
from sparse_llm.report.labels import format_value
from sparse_llm.report.runs import Run
from sparse_llm.report.scaling import scaling_verdicts

_MAX_NAMES_CHARACTERS = 160  # in one note


def role(comparison: Comparison, group: SeedGroup, run: Run) -> str:
    if run not in group.finished:
        return ""
    return "baseline" if group.is_baseline else "chosen" if group in comparison.chosen else ""


def _status(comparison: Comparison, group: SeedGroup, run: Run) -> str:
    if run.state in ("running", "stopped"):
        return f"{run.state} at {run.history.step}/{format_value(run.settings.get('train.steps'))}"
    return role(comparison, group, run) or run.state


def run_table(comparison: Comparison) -> Table:
    rows = [
        [
            comparison.run_labels[run],
            _status(comparison, group, run),
            MISSING if run.l1 is None else format_value(float(f"{run.l1:.3g}")),
            number(run.loss, ".4f"),
            number(group.loss_change(run), "+.2%"),
            number(run.mean_acc, ".1%"),
            number(run.nonzeros, ",.1f"),
            number(run.active_fraction, ".2%"),
            number(run.dead_fraction, ".1%"),
            number(run.tokens_per_second, ",.0f"),
            number(run.speedup, ".2f", "x"),
        ]
        for group in comparison.groups
        for run in group.runs
    ]
    headers = ["run", "status", "L1", "val loss", "change", "accuracy", "non-zeros", "active", "dead", "tokens/s"]
    return Table([*headers, "speed-up"], rows, text_columns=2)


def task_names(comparison: Comparison) -> list[str]:
    return list(dict.fromkeys(name for run in comparison.runs for name in run.tasks))


def _score(acc: float | None, stderr: float | None) -> str:
    return MISSING if acc is None else f"{100 * acc:.1f}" + ("" if stderr is None else f" ± {100 * stderr:.1f}")


def task_table(comparison: Comparison) -> Table:
    names = task_names(comparison)
    rows = [
        [
            comparison.run_labels[run],
            _score(run.mean_acc, None),
            *(_score(*run.tasks.get(name, (None, None))) for name in names),
        ]
        for run in comparison.runs
        if run.tasks
    ]
    return Table(["run", "mean", *names], rows)


def notes(comparison: Comparison) -> list[str]:
    runs, labels, lines = comparison.runs, comparison.run_labels, []
    if common := comparison.labels.common_values:
        lines.append(f"Unless a label says otherwise: {', '.join(f'{key}={value}' for key, value in common.items())}.")
    if followers := comparison.labels.followers:
        lines.append(f"These settings follow those in the labels, and are in runs.csv: {', '.join(followers)}.")
    lines += [f"{run.name}: {note}" for run in runs for note in run.notes]
    finished = [run for run in runs if run.state == "finished"]
    by_layer = [run for run in runs if run.has_target and run.settings["sparsity.target_per_layer"]]
    for message, concerned in (
        ("Not evaluated (no eval.json)", [run for run in finished if not (run.path / "eval.json").exists()]),
        ("Scored on only part of each task (eval.limit)", [run for run in runs if run.example_limit]),
        ("Not analyzed", [run for run in finished if run.can_be_sparse and not run.analysis]),
        ("Analyzed before the last step", [run for run in finished if run.analysis and run.analysis.step is not None]),
        ("Without zeros, so dense and not analyzed", [run for run in runs if run.settings and not run.can_be_sparse]),
        ("L1 is the controller's latest coefficient", [run for run in runs if run.has_target and run not in by_layer]),
        ("L1 is the coefficient before the controller scales it for each layer", by_layer),
    ):
        if concerned:
            names = "every run" if len(concerned) == len(runs) > 1 else "; ".join(labels[run] for run in concerned)
            lines.append(f"{message}: {names if len(names) <= _MAX_NAMES_CHARACTERS else f'{len(concerned)} runs'}.")
    if len({frozenset(run.tasks) for run in runs if run.tasks}) > 1:
        lines.append("The runs were scored on different tasks, so their mean accuracies cannot be compared.")
    elif unusual := [run for run in runs if not run.has_usual_scores]:
        names = "; ".join(f"{labels[run]} ({run.shots} shots)" for run in unusual)
        lines.append(
            f"Scored with other shots, limits or task files than the rest, so left out of means and figures: {names}."
        )
    if len(comparison.comparable) > 1:
        lines.append("The runs were validated on different tokens, and only those that share theirs are ranked.")
    if len({(a.text, a.tokens, a.dtype, str(a.timing)) for run in runs if (a := run.analysis)}) > 1:
        lines.append("The analyses differ in text, length, dtype or hardware, so compare them with care.")
    return [printable(line) for line in lines]


def verdicts(comparison: Comparison) -> list[str]:
    found = [*scaling_verdicts(comparison), *cost_verdicts(comparison)]
    lacking = [group for group in comparison.finished if not group.is_dense and group.baseline_loss is None]
    # A comparison with dense models needs no baseline.
    if lacking and (not found or any(group.baseline_loss is not None for group in comparison.finished)):
        names = "any run" if len(lacking) == len(comparison.finished) > 1 else ", ".join(one.label for one in lacking)
        found.append(
            f"There is no baseline for {names}: that needs a finished run with sparsity.l1=0 and otherwise the same "
            f"settings."
        )
    found = [*map(_best, comparison.best), *comparison.verdicts, *found]
    return found or ["There is nothing to choose from yet; that needs two finished runs that differ in a setting."]


def _best(group: SeedGroup) -> str:
    spread = f" ± {std:.4f} over {len(group.finished)} seeds" if (std := group.std("loss")) is not None else ""
    return f"The best config is {group.label}, with a validation loss of {group.mean('loss'):.4f}{spread}."


def describe(comparison: Comparison) -> str:
    table = run_table(comparison)
    if any(comparison.run_labels[run] != printable(run.name) for run in comparison.runs):
        rows = [[*row, run.name] for row, run in zip(table.rows, comparison.runs, strict=True)]
        table = Table([*table.headers, "folder"], rows, table.text_columns)
    has_seeds = any(len(group.finished) > 1 for group in comparison.groups)
    parts = [
        str(table),
        str(config_table(comparison)) if has_seeds else "",
        "\n".join(notes(comparison)),
        "\n".join(verdicts(comparison)),
    ]
    return "\n\n".join(filter(None, parts))
