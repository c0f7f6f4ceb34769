"""What is where in a run's folder. Free of torch, so that a report reads it quickly."""

import contextlib
import fcntl
import json
import os
import re
import uuid
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from sparse_llm import __version__
from sparse_llm.durable import write_atomically
from sparse_llm.model.config import ModelError
from sparse_llm.settings import flatten

FORMAT = 1


def _new_id() -> str:
    return uuid.uuid4().hex[:16]


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.identity = self.path / "run.json"
        self.config = self.path / "config.yaml"
        self.setup = self.path / "setup.json"
        self.metrics = self.path / "metrics.jsonl"
        self.trunk = self.path / "trunk.jsonl"  # of a branch: the metrics of the steps before its own
        self.data = self.path / "data"
        self.tokenizer = self.path / "tokenizer"
        self.checkpoints = self.path / "checkpoints"
        self.model = self.path / "model"
        self.scores = self.path / "eval.json"
        self.scored_copy = self.path / ".scored"  # the model, while eval.every scores it
        self.questions = self.path / "heldout.json"
        self.analysis = self.path / "analysis.json"
        self.report = self.path / "report"
        self.earlier = self.path / "earlier"
        self.wandb = self.path / "wandb"
        self.lock = self.path / ".lock"

    def exists(self) -> bool:
        return self.identity.exists()

    def has_begun(self) -> bool:
        has_metrics = self.metrics.exists() and self.metrics.stat().st_size > 0
        return bool(has_metrics or self.saved_checkpoints() or self.model.exists() or self.earlier.exists())

    def owns(self, path: Path) -> bool:
        """Whether the run reads or writes `path`, or would take a file there for a sign of its own progress."""
        own = [value.resolve() for value in vars(self).values() if value != self.path]
        is_addition = self.model.is_dir() and path.parent == self.model.resolve() and path.suffix == ".gguf"
        return not is_addition and any(path.is_relative_to(place) for place in own)

    def write_identity(self) -> None:
        identity = {"format": FORMAT, "id": _new_id(), "version": __version__}
        write_atomically(self.identity, json.dumps(identity) + "\n")

    def note_place(self) -> None:
        """A run that was moved keeps its id. A copy, whose original is still in the noted place, gets a new one."""
        identity = self.read_identity()
        original = RunFolder(identity.get("place", self.path))
        with contextlib.suppress(OSError, ModelError):
            if not original.path.samefile(self.path) and original.read_identity().get("id") == identity["id"]:
                identity["id"] = _new_id()
        self.add_to_identity(id=identity["id"], place=str(self.path.resolve()))

    def read_identity(self) -> dict[str, Any]:
        try:
            identity = json.loads(self.identity.read_bytes())
            if (found := identity["format"]) != FORMAT:
                raise ModelError(
                    f"{self.path} has format {found}, and this version reads {FORMAT}; upgrade sparse-llm."
                )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ModelError(f"{self.identity} is damaged or not ours; restore it, or use another folder.") from error
        return identity

    def add_to_identity(self, **facts: object) -> None:
        if (identity := self.read_identity()) | facts != identity:
            write_atomically(self.identity, json.dumps(identity | facts) + "\n")

    def write_settings(self, settings: Mapping[str, Any]) -> None:
        write_atomically(self.config, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))

    def read_settings(self) -> dict[str, Any]:
        """By dotted key, without the keys that are newer than the run."""
        try:
            return flatten(yaml.safe_load(self.config.read_bytes()))
        except (OSError, ValueError, AttributeError, yaml.YAMLError) as error:
            raise ModelError(f"{self.config} is missing or damaged; restore it, or use another folder.") from error

    def read_metrics(self, with_trunk: bool = False) -> list[dict[str, Any]]:
        """Every whole row. A line that a crash or an editor has damaged is not one."""
        rows, files = [], [path for path in (*[self.trunk] * with_trunk, self.metrics) if path.exists()]
        for line in (line for path in files for line in path.read_bytes().splitlines()):
            with contextlib.suppress(ValueError):
                rows.append(json.loads(line))
        return rows

    def last_metrics(self, step: int | None = None) -> dict[str, Any]:
        """The last step's row of a run that has ended, or that of `step`, or nothing."""
        if not self.metrics.exists():
            return {}
        with self.metrics.open() as file:
            lines = (line for line in file if step is None or line.startswith(f'{{"step": {step},'))
            return next(map(json.loads, deque(lines, maxlen=1)), {})

    def is_locked(self) -> bool:
        # It only reads, since the folder may be another user's.
        try:
            with self.lock.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def checkpoint(self, step: int) -> Path:
        return self.checkpoints / f"step-{step}"

    def saved_checkpoints(self) -> list[Path]:
        """Oldest first. Only names that we give count, so a user's `step-100.backup` is neither read nor removed."""
        matches = (re.fullmatch(r"step-([1-9][0-9]*)", path.name) for path in self.checkpoints.glob("step-*"))
        return [self.checkpoint(step) for step in sorted(int(match[1]) for match in matches if match)]

    def step_of(self, checkpoint: Path) -> int:
        return int(checkpoint.name.removeprefix("step-"))

    def saved_steps(self) -> list[int]:
        return list(map(self.step_of, self.saved_checkpoints()))

    def earlier_run(self, steps: int, number: int = 1) -> "RunFolder":
        """What this run was when it had that many steps. It may have had them twice, with another decay."""
        return RunFolder(self.earlier / (f"steps-{steps}" if number == 1 else f"steps-{steps}.{number}"))

    def scores_of(self, checkpoint: Path) -> Path:
        return self.scores.with_stem(f"{self.scores.stem}-{Path(os.path.abspath(checkpoint)).name}")

    def final_scores(self) -> list[Path]:
        """Every evaluation of the final model, the numbered ones too."""
        return list(self.path.glob(f"{self.scores.stem}.*json"))

    def scores_after(self, step: int) -> list[Path]:
        """Every evaluation, on quantised weights too, of the final model and of the checkpoints after `step`."""
        matches = ((path, re.match(r"eval-step-([0-9]+)", path.name)) for path in self.path.glob("eval[.-]*json"))
        return [path for path, match in matches if not match or int(match[1]) > step]
