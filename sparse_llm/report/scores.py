"""A run's task scores. Only those that were taken in the same way are compared."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sparse_llm.evaluation.results import settings_of
from sparse_llm.report.history import finite


class Scores(NamedTuple):
    tasks: dict[str, tuple[float | None, float | None]]  # accuracy and standard error
    mean_acc: float | None
    shots: dict[str, int]  # by task
    limit: float | None
    identity: str  # equal for scores that can be compared


def read_scores(path: Path) -> Scores:
    results = json.loads(path.read_bytes())
    tasks, settings = results["tasks"].items(), settings_of(results)
    shots, limit = {name: int(task.get("num_fewshot") or 0) for name, task in tasks}, finite(settings.get("limit"))
    return Scores(
        {name: (finite(task.get("acc")), finite(task.get("acc_stderr"))) for name, task in tasks},
        finite(results.get("mean_acc")),
        shots,
        limit,
        repr([sorted(shots.items()), limit, settings.get("max_length"), sorted(settings["files"].values())]),
    )


def usual_identity(by_run: Sequence[Sequence[Scores]]) -> str | None:
    """That which most runs have. Of equally common ones, the first."""
    counts = Counter(identity for scores in by_run for identity in dict.fromkeys(one.identity for one in scores))
    return max(counts, key=counts.__getitem__, default=None)
