"""Weights & Biases: one run across resumes. It never prompts, and its failure never ends a run."""

import contextlib
import os
import shlex
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal, Self

from sparse_llm.config.schema import Config
from sparse_llm.errors import Stopped, one_line, without_secrets
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.logs.metrics import Row
from sparse_llm.training.runtime import read_runtime

_CONNECT_SECONDS = 30
_UPLOAD_SECONDS = 120  # at the end; by default wandb waits for ever
_owners: dict[str, Path] = {}  # of each WANDB_RUN_ID, so that the jobs of a sweep do not share one


class WandbLog:
    """Only rank 0 starts it. It logs to the caller's own run if one is open, and leaves that open."""

    def __init__(self, config: Config, folder: RunFolder) -> None:
        self._config, self._folder = config, folder
        self._run: Any = None
        self._may_start, self._is_ours = config.wandb.mode != "disabled", _open_run() is None

    def start(self) -> None:
        if self._may_start:
            self._may_start = False
            with self._forgiving():
                self._run = _start(self._config, self._folder) if self._is_ours else _open_run()
                if not self._is_ours:
                    self._run.config.setdefaults(_settings(self._config, self._folder))
                # wandb drops rows whose own step goes back, as ours does after a resume; so ours is an ordinary column.
                self._run.define_metric("*", step_metric="step")

    def write(self, row: Row) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.log(row)

    def write_scores(self, scores: Row, are_new: bool) -> None:
        """A sweep's trial may repeat a finished run, and then needs that run's results."""
        is_trial = not self._is_ours or "WANDB_RUN_ID" in os.environ
        if self._may_start and is_trial:
            self.start()
            self.write(self._folder.last_metrics() | scores)
        elif scores and (are_new or not self._may_start):
            self.start()
            self.write({"step": self._config.train.steps} | scores)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._run is not None and self._is_ours:
            with self._forgiving():
                self._run.finish(exit_code=int(error is not None and not isinstance(error, Stopped)))

    @contextlib.contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._run = None
            print(f"wandb failed ({one_line(error)}). Training goes on, and metrics.jsonl has every step.")


def _open_run() -> Any:
    return getattr(sys.modules.get("wandb"), "run", None)


def _settings(config: Config, folder: RunFolder) -> dict[str, Any]:
    return without_secrets(config.as_dict()) | ({"setup": asdict(runtime)} if (runtime := read_runtime(folder)) else {})


def _start(config: Config, folder: RunFolder) -> Any:
    import wandb

    if (given := os.environ.get("WANDB_RUN_ID")) and _owners.setdefault(given, folder.path) == folder.path:
        folder.add_to_identity(id=given)

    def init(mode: Literal["online", "offline"]) -> Any:
        return wandb.init(
            mode=mode,
            id=folder.read_identity()["id"],
            resume="allow",
            name=os.environ.get("WANDB_NAME") or folder.path.resolve().name,
            project=config.wandb.project,
            entity=config.wandb.entity,
            dir=os.environ.get("WANDB_DIR") or folder.path,
            config=_settings(config, folder),
            allow_val_change=True,
            reinit="create_new",
            settings=wandb.Settings(
                console="off",
                silent=True,
                init_timeout=_CONNECT_SECONDS,
                finish_timeout=_UPLOAD_SECONDS,
                x_disable_meta=without_secrets(sys.argv) != sys.argv,  # which has the command line
            ),
        )

    reason = "wandb.mode=offline"
    if config.wandb.mode == "online":
        try:
            if wandb.login(prompt=False, verify=False):
                run = init("online")
                print(f"wandb: {run.url}")
                return run
            reason = "no login"
        except wandb.Error as error:
            reason = one_line(error)
            wandb.teardown()  # its service still holds the run's id, and would refuse it to the offline run
    run = init("offline")
    runs = shlex.quote(str(Path(run.dir).resolve().parents[1]))
    print(f"wandb logs offline ({reason}). To upload: wandb sync {runs}/offline-run-*")
    return run
