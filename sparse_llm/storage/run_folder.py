"""What is where in a run's folder. Free of torch, so that a report reads it quickly."""

import fcntl
import json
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

FORMAT = 1
# Keys that came after the first release, at the values that its runs had in effect.
LATER_KEYS = {
    **{"train.optimizer": "adamw", "train.schedule": "cosine", "train.continue_data": False},
    **{"model.qk_norm": False, "model.qkv_bias": False, "sparsity.fit_tokens": 0, "sparsity.fit_passes": 4},
}


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.identity = self.path / "run.json"
        self.config = self.path / "config.yaml"
        self.setup = self.path / "setup.json"
        self.metrics = self.path / "metrics.jsonl"
        self.data = self.path / "data"
        self.tokenizer = self.path / "tokenizer"
        self.checkpoints = self.path / "checkpoints"
        self.model = self.path / "model"
        self.scores = self.path / "eval.json"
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

    def write_identity(self) -> None:
        identity = {"format": FORMAT, "id": uuid.uuid4().hex[:16], "version": __version__}
        write_atomically(self.identity, json.dumps(identity) + "\n")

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

    def read_settings(self) -> dict[str, Any]:
        try:
            return LATER_KEYS | flatten(yaml.safe_load(self.config.read_bytes()))
        except (OSError, ValueError, AttributeError, yaml.YAMLError) as error:
            raise ModelError(f"{self.config} is missing or damaged; restore it, or use another folder.") from error

    def last_metrics(self, step: int | None = None) -> dict[str, Any]:
        """The last step's row of a run that has ended, or that of `step`, or nothing."""
        if not self.metrics.exists():
            return {}
        with self.metrics.open() as file:
            lines = (line for line in file if step is None or line.startswith(f'{{"step": {step},'))
            return next(map(json.loads, deque(lines, maxlen=1)), {})

    def is_locked(self) -> bool:
        # Not with filelock, which writes to the file: the folder may be another user's.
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

    def shorter_run(self, steps: int) -> "RunFolder":
        """What this run was when it had that many steps."""
        return RunFolder(self.earlier / f"steps-{steps}")

    def scores_of(self, checkpoint: Path) -> Path:
        return self.scores.with_stem(f"{self.scores.stem}-{checkpoint.resolve().name}")

    def final_scores(self) -> list[Path]:
        """Every evaluation of the final model, the numbered ones too."""
        return list(self.path.glob(f"{self.scores.stem}.*json"))


def flatten(settings: Mapping[Any, Any]) -> dict[str, Any]:
    """By dotted key."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= (
            {f"{key}.{k}": v for k, v in flatten(value).items()} if isinstance(value, Mapping) else {str(key): value}
        )
    return flat
