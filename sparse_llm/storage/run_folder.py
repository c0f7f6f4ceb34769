"""A run's folder: one process at a time, and only ever with the settings that it was started with."""

import json
import shutil
import uuid
from pathlib import Path

import yaml
from filelock import FileLock, Timeout

from sparse_llm import __version__
from sparse_llm.durable import write_atomically
from sparse_llm.storage.checkpoint_format import saved_steps
from sparse_llm.training.config import Config, defining_keys
from sparse_llm.training.errors import RunError

FORMAT = 1


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.identity = self.path / "run.json"
        self.config = self.path / "config.yaml"
        self.metrics = self.path / "metrics.jsonl"
        self.data = self.path / "data"
        self.tokenizer = self.path / "tokenizer"
        self.checkpoints = self.path / "checkpoints"
        self.model = self.path / "model"
        self._lock: FileLock | None = None

    def claim(self, config: Config) -> str:
        """Locks the folder, starts a run in it or checks that `config` continues its run, and gives the run's id."""
        if not self.identity.exists():
            for path in (self.config, self.metrics, self.data, self.tokenizer, self.checkpoints, self.model):
                if path.exists():
                    raise RunError(f"{self.path} is not a run, and a run would overwrite {path}; set another run.dir.")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.path / ".lock")
            lock.acquire(blocking=False)
            self._lock = lock
        except Timeout:
            raise RunError(f"Another process is training in {self.path}; stop it, or set another run.dir.") from None
        if not self.identity.exists():
            identity = {"format": FORMAT, "id": uuid.uuid4().hex[:16], "version": __version__}
            write_atomically(self.identity, json.dumps(identity) + "\n")
        run_id = self._read_id()
        if saved_steps(self.checkpoints) or self.model.exists() or self._has_metrics():
            self._refuse_changes(config)
        else:
            # An attempt that failed before its first step binds the next to nothing.
            for path in (self.data, self.tokenizer):
                shutil.rmtree(path, ignore_errors=True)
        write_atomically(self.config, yaml.safe_dump(config.as_dict(), sort_keys=False, allow_unicode=True))
        return run_id

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def _has_metrics(self) -> bool:
        return self.metrics.exists() and self.metrics.stat().st_size > 0

    def _read_id(self) -> str:
        try:
            identity = json.loads(self.identity.read_text())
            if identity["format"] != FORMAT:
                raise RunError(
                    f"{self.path} has format {identity['format']}, and this version reads {FORMAT}; upgrade sparse-llm."
                )
            return identity["id"]
        except (ValueError, KeyError, TypeError) as error:
            raise RunError(f"{self.identity} is damaged or not ours; restore it, or set another run.dir.") from error

    def _refuse_changes(self, config: Config) -> None:
        try:
            before = defining_keys(yaml.safe_load(self.config.read_text(encoding="utf-8")))
        except (yaml.YAMLError, AttributeError, ValueError) as error:
            raise RunError(f"{self.config} is damaged; restore it, or set another run.dir.") from error
        now = defining_keys(config.as_dict())
        changes = [
            f"{key} was {json.dumps(before.get(key))} and is now {json.dumps(now.get(key))}"
            for key in sorted({*before, *now})
            if before.get(key) != now.get(key)
        ]
        if changes:
            raise RunError(
                f"{self.path} holds a run with other settings: {'; '.join(changes)}. "
                f"Restore them to resume, or set another run.dir."
            )
