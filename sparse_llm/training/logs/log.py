"""Sends each step's row to metrics.jsonl, the screen and wandb, from rank 0."""

import contextlib
from typing import Self

from sparse_llm.config.schema import Config
from sparse_llm.distributed.world import World
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.logs.metrics import MetricsFile, Row
from sparse_llm.training.logs.progress import Progress
from sparse_llm.training.logs.wandb_log import WandbLog


class Log:
    def __init__(self, config: Config, folder: RunFolder, wandb: WandbLog, steps_done: int, world: World) -> None:
        self._world, self._wandb = world, wandb
        self._error: OSError | None = None
        world.run_on_rank0(lambda: self._open(config, folder, steps_done))

    def _open(self, config: Config, folder: RunFolder, steps_done: int) -> None:
        self._file = MetricsFile(folder.metrics, steps_done)
        self._wandb.start()
        self._progress = Progress(steps_done, config.train.steps)

    def write(self, row: Row) -> None:
        self.write_draft(row)
        if self._world.rank == 0:
            self._wandb.write(row)
            with contextlib.suppress(OSError):  # the terminal has closed, and the run must still save
                self._progress.write(row)

    def write_draft(self, row: Row) -> None:
        """To the file alone, where the step's whole row will replace it.

        A failure is kept for `sync`, where all ranks learn of it; raised here, it would leave the others waiting.
        """
        if self._world.rank == 0:
            try:
                self._file.write(row)
            except OSError as error:
                self._error = OSError(error.errno, error.strerror, str(self._file.path))

    def failed(self) -> bool:
        return self._error is not None

    def sync(self) -> None:
        """Puts every row so far on the disk. All ranks call it."""
        self._world.run_on_rank0(self._sync)

    def _sync(self) -> None:
        if self._error is not None:
            raise self._error
        self._file.sync()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._world.rank == 0:
            with contextlib.suppress(OSError):
                self._progress.close()
