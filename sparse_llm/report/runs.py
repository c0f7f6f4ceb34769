"""Finds and reads run folders. A problem with one run becomes a note on it, and never stops the report."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, Literal

from sparse_llm.analysis.record import Analysis, AnalysisError, read_analysis
from sparse_llm.config.identity import stored_settings
from sparse_llm.errors import ConfigError, SparseLlmError, without_secrets
from sparse_llm.model.config import ModelError
from sparse_llm.report.history import History, finite, read_history
from sparse_llm.report.scores import Scores, read_scores, usual_identity
from sparse_llm.report.size import read_shape, training_flops
from sparse_llm.sparsity.activations import has_zeros
from sparse_llm.storage.run_folder import RunFolder

State = Literal["finished", "running", "stopped", "failed", "unreadable"]

_PROBE_NEURONS = 4096


class ReportError(SparseLlmError):
    """One line that names the cause and the way out."""


@dataclass(eq=False)
class Run:
    path: Path
    name: str
    state: State = "unreadable"
    settings: dict[str, Any] = field(default_factory=dict)  # by dotted key
    history: History = field(default_factory=lambda: read_history([]))
    evaluations: list[Scores] = field(default_factory=list)  # of the final model; the one to show is first
    has_usual_scores: bool = True
    parameters: int | None = None
    flops: float | None = None
    trunk: str | None = None  # equal for branches from one step of parents that differ only in their seed
    analysis: Analysis | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def folder(self) -> RunFolder:
        return RunFolder(self.path)

    @property
    def tasks(self) -> dict[str, tuple[float | None, float | None]]:
        return self.evaluations[0].tasks if self.evaluations else {}

    @property
    def mean_acc(self) -> float | None:
        return self.evaluations[0].mean_acc if self.evaluations else None

    @property
    def comparable_acc(self) -> float | None:
        return self.mean_acc if self.has_usual_scores else None

    @property
    def example_limit(self) -> float | None:
        return self.evaluations[0].limit if self.evaluations else None

    @property
    def shots(self) -> str:
        return ",".join(map(str, sorted({*self.evaluations[0].shots.values()}))) if self.evaluations else ""

    @property
    def tokens(self) -> int | None:
        return None if (tokens := self.history.latest("tokens")) is None else round(tokens)

    @property
    def seconds(self) -> float | None:
        """Of the steps, without validation and saving."""
        return finite(60 * float(self.history.minutes_at(self.history.steps[-1:])[0])) if self.history.step else None

    @property
    def bits_per_byte(self) -> float | None:
        return self.history.at_last_step("val/bpb")

    @property
    def can_be_sparse(self) -> bool:
        """An activation whose plugin is not loaded may well be."""
        with contextlib.suppress(ConfigError):
            return bool(self.settings) and has_zeros(str(self.settings["model.activation"]), _PROBE_NEURONS)
        return True

    @property
    def has_target(self) -> bool:
        return self.settings.get("sparsity.target") is not None

    @property
    def wants_analysis(self) -> bool:
        """Whether the run has no analysis, or only one of an earlier checkpoint. An unreadable file is not replaced."""
        lacks = self.analysis.step is not None if self.analysis else not self.folder.analysis.exists()
        return self.state == "finished" and self.can_be_sparse and lacks

    @property
    def l1(self) -> float | None:
        return self.history.latest("sparsity/l1") if self.has_target else finite(self.settings.get("sparsity.l1"))

    @property
    def loss(self) -> float | None:
        # A finished run must not show an earlier step's loss as its final one.
        return self.history.at_last_step("val/ce") if self.state == "finished" else self.history.latest("val/ce")

    @property
    def nonzeros(self) -> float | None:
        held_out = self.history.at_last_step("val/nonzeros")
        return self.history.latest("sparsity/nonzeros") if held_out is None else held_out

    @property
    def active_fraction(self) -> float | None:
        count, fraction = (self.history.latest(f"sparsity/{key}") for key in ("nonzeros", "active_fraction"))
        return self.nonzeros * fraction / count if self.nonzeros and count and fraction else self.nonzeros and fraction

    @property
    def dead_fraction(self) -> float | None:
        held_out = self.history.latest("val/dead_fraction")  # runs of earlier releases lack it
        return self.history.latest("sparsity/dead_fraction") if held_out is None else held_out

    @property
    def tokens_per_second(self) -> float | None:
        return self.history.late_median("perf/tokens_per_second")

    @property
    def speedup(self) -> float | None:
        return self.analysis.speedup if self.analysis else None


def read_runs(folders: Sequence[Path]) -> list[Run]:
    paths: dict[Path, Path] = {}
    for folder in folders:
        if not folder.is_dir():
            cause = "is a file" if folder.exists() else "does not exist"
            raise ReportError(f"{folder} {cause}; name a run's folder, or a folder with runs beneath it.")
        if not (found := list(_find(folder))):
            raise ReportError(f"There is no run in {folder}; name a folder with a run.json in it or beneath it.")
        for path in found:
            paths.setdefault(path.resolve(), Path(os.path.abspath(path)))
    common = os.path.commonpath([path.parent for path in paths.values()])
    runs = [_read_run(path, str(path.relative_to(common))) for path in paths.values()]
    usual, trunks = usual_identity([run.evaluations for run in runs]), dict[str, Any]()
    for run in runs:
        run.evaluations.sort(key=lambda scores: scores.identity != usual)
        run.has_usual_scores = all(scores.identity == usual for scores in run.evaluations[:1])
        if run.trunk:  # so that such branches are seeds of one config
            run.settings["train.branch_from"] = trunks.setdefault(run.trunk, run.settings["train.branch_from"])
    return runs


def _find(folder: Path) -> Iterator[Path]:
    seen = set()  # links may form a loop
    for parent, children, _ in os.walk(folder, followlinks=True):
        again = (real := os.path.realpath(parent)) in seen
        seen.add(real)
        if (run := RunFolder(parent)).exists() and not again:
            yield Path(parent)
            children[:] = set(children) - {path.name for path in (run.checkpoints, run.data, run.model, run.wandb)}
        children[:] = [] if again else sorted(name for name in children if not name.startswith("."))


def _read_run(path: Path, name: str) -> Run:
    run, folder = Run(path, name), RunFolder(path)
    try:
        identity = folder.read_identity()
        run.settings = without_secrets(stored_settings(folder))
    except ModelError as error:
        run.notes.append(str(error).replace(f"{path}/", "Its ").replace(str(path), "It"))
        return run

    # Checked in this order, a run that finishes meanwhile is shown as running, not as finished with steps missing.
    running, finished = folder.is_locked(), folder.model.is_dir()
    _read_metrics(run, expected=finished)
    run.state = "finished" if finished else "running" if running else "stopped" if run.history.step else "failed"
    if run.state == "stopped":
        run.notes.append("It was stopped, or it failed; its log says which. The same command resumes it.")
    elif run.state == "failed":
        run.notes.append("It ended before its first step; its log says why.")
    elif finished and run.loss is None:
        run.notes.append("Its last step has no finite validation loss, so it is left out of the comparison.")
    _read_scores(run)
    run.parameters, run.trunk = identity.get("parameters"), repr(identity["trunk"]) if "trunk" in identity else None
    if shape := read_shape(folder, run.settings):
        run.parameters, run.flops = run.parameters or shape.parameters, training_flops(run.history, shape, run.settings)
    if folder.analysis.exists():
        try:
            run.analysis = read_analysis(folder.analysis)
        except AnalysisError as error:
            run.notes.append(f"Its {error}")
    return run


def _read_metrics(run: Run, expected: bool) -> None:
    try:
        with run.folder.metrics.open("rb") as file:
            trunk = run.folder.trunk.read_bytes().splitlines() if run.folder.trunk.exists() else []
            run.history = read_history(chain(trunk, file))
    except OSError as error:
        if expected or not isinstance(error, FileNotFoundError):
            run.notes.append(f"Its metrics.jsonl cannot be read ({error.strerror}).")
    if count := run.history.unreadable_lines:
        run.notes.append(f"Skipped {count} torn or damaged line{'s' * (count > 1)} of its metrics.jsonl.")


def _read_scores(run: Run) -> None:
    for path in sorted(run.folder.final_scores(), key=lambda path: (len(path.name), path.name)):
        try:
            run.evaluations.append(read_scores(path))
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            run.notes.append(f"Its {path.name} is damaged; remove it, and run `sparse-llm evaluate` again.")
