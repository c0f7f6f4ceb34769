"""Weights & Biases: one run across resumes. It never prompts, and its failure never ends a run."""

import contextlib
import shlex
import sys
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, Literal

from sparse_llm.config.schema import Config
from sparse_llm.errors import one_line, without_secrets
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.logs.metrics import Row
from sparse_llm.training.runtime import read_runtime

_CONNECT_SECONDS = 30
_UPLOAD_SECONDS = 120  # at the end; by default wandb waits for ever


class WandbLog:
    def __init__(self, config: Config, folder: RunFolder, run_id: str) -> None:
        self._run: Any = None
        if config.wandb.mode != "disabled":
            with self._forgiving():
                self._run = _start(config, folder, run_id)

    def write(self, row: Row) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.log(row)

    def close(self, failed: bool) -> None:
        if self._run is not None:
            with self._forgiving():
                self._run.finish(exit_code=int(failed))

    @contextlib.contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._run = None
            print(f"wandb failed ({one_line(error)}). Training goes on, and metrics.jsonl has every step.")


def _start(config: Config, folder: RunFolder, run_id: str) -> Any:
    import wandb

    def init(mode: Literal["online", "offline"]) -> Any:
        run = wandb.init(
            mode=mode,
            id=run_id,
            resume="allow",
            name=folder.path.resolve().name,
            project=config.wandb.project,
            entity=config.wandb.entity,
            dir=folder.path,
            config=without_secrets(config.as_dict())
            | ({"setup": asdict(runtime)} if (runtime := read_runtime(folder)) else {}),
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
        # wandb drops rows whose own step goes back, as ours does after a resume; so ours is an ordinary column.
        run.define_metric("*", step_metric="step")
        return run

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
    runs = shlex.quote(str(folder.wandb.resolve()))
    print(f"wandb logs offline ({reason}). To upload: wandb sync {runs}/offline-run-*")
    return run
