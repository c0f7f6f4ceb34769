"""The scores in eval.json, and their table."""

import math
from numbers import Real
from typing import Any

FORMAT_VERSION = 1
NOT_METRICS = ("examples", "num_fewshot")  # among a task's keys


def summarise_scores(raw: dict[str, Any]) -> dict[str, Any]:
    """Builds the scores of eval.json from lm-eval's results, whose keys are "METRIC,FILTER"."""
    tasks: dict[str, dict[str, Any]] = {}
    for name, row in raw["results"].items():
        if metrics := {key.removesuffix(",none"): _number(value) for key, value in row.items() if "," in key}:
            examples = raw["n-samples"].get(name, {}).get("effective", row.get("sample_len"))
            tasks[name] = {**metrics, "examples": examples, "num_fewshot": raw["n-shot"].get(name)}
    scored = [name for name, row in tasks.items() if row.get("acc") is not None]
    # A group with an accuracy of its own counts once, in place of its members.
    members = {member for name in scored for member in _descendants(name, raw["group_subtasks"])}
    counted = [tasks[name] for name in scored if name not in members]
    errors = [row.get("acc_stderr") for row in counted]
    return {
        "tasks": tasks,
        "mean_acc": sum(row["acc"] for row in counted) / len(counted) if counted else None,
        "mean_acc_stderr": math.hypot(*filter(None, errors)) / len(errors) if errors and None not in errors else None,
    }


def settings_of(results: dict[str, Any]) -> dict[str, Any]:
    """Earlier releases recorded the shots only with each task, and no file's digest."""
    shots = max((task.get("num_fewshot") or 0 for task in results["tasks"].values()), default=0)
    return {"num_fewshot": shots or None, "files": {}} | results.get("settings", {})


def _number(value: object) -> float | None:
    """lm-eval writes "N/A" for an error that it cannot estimate, and JSON has no infinity."""
    return float(value) if isinstance(value, Real) and math.isfinite(value) else None


def _descendants(name: str, children: dict[str, list[str]]) -> list[str]:
    return [found for child in children.get(name, []) for found in (child, *_descendants(child, children))]


def format_results(results: dict[str, Any]) -> str:
    rows = [("task", "examples", "metric", "value", "stderr")]
    for name, row in results["tasks"].items():
        label = (name, str(row["examples"] or ""))
        for key, value in row.items():
            metric, comma, variant = key.partition(",")
            if key not in NOT_METRICS and not metric.endswith("_stderr"):
                rows.append((*label, key, _cell(value), _cell(row.get(f"{metric}_stderr{comma}{variant}"))))
                label = ("", "")
    if results["mean_acc"] is not None and len(results["tasks"]) > 1:
        rows.append(("mean", "", "acc", _cell(results["mean_acc"]), _cell(results["mean_acc_stderr"])))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<><>>", widths, strict=True))
        for row in rows
    ]
    if results["nonzeros"] is not None:
        lines.append(
            f"Non-zeros: {results['nonzeros']:.1f} per token and layer, {results['active_fraction']:.2%} active."
        )
    if truncated := results["truncated_requests"]:
        lines.append(f"{truncated:,} requests were longer than the model's context, and lost their first tokens.")
    if limit := results["settings"]["limit"]:
        lines.append(f"Only the first {limit:,} examples of each task were scored (eval.limit).")
    return "\n".join(lines)


def _cell(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}"
