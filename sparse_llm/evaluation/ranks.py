"""The processes that share an evaluation."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from sparse_llm.evaluation.config import EvalError
from sparse_llm.model.config import ModelError
from sparse_llm.ops import KernelError

T = TypeVar("T")


class _KnownToAll(EvalError):
    """No rank is waiting to hear of it."""


class Ranks:
    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self._group = group
        self.rank, self.size = (dist.get_rank(group), dist.get_world_size(group)) if dist.is_initialized() else (0, 1)

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result, on every rank. If one fails, all raise its cause. `work` may itself gather."""
        result, failure = None, None
        try:
            result = work()
        except _KnownToAll:
            raise
        except Exception as error:  # whatever it is, the others must not wait for ever
            failure = error
        outcomes: list[Any] = [(result, None if failure is None else _describe(failure))] * self.size
        if self.size > 1:
            try:
                dist.all_gather_object(outcomes, outcomes[0], group=self._group)
            except RuntimeError as error:
                raise _KnownToAll(f"Rank {self.rank} lost another rank, whose own log has the cause.") from error
        causes = [cause for _, cause in outcomes]
        for rank, cause in enumerate(causes):
            if cause is not None:
                raise _KnownToAll(cause if all(causes) or rank == 0 else f"On rank {rank}: {cause}") from failure
        return [result for result, _ in outcomes]

    def first_then_rest(self, work: Callable[[], T]) -> T:
        """Rank 0 fills the download cache, and the others read it without asking the hub.

        A node with a cache of its own finds nothing there. Then the first rank that lacks it takes a turn.
        """
        mine: list[T] = []

        def from_cache() -> bool:
            if not mine:
                with contextlib.suppress(Exception), _offline():  # a real failure comes again in this rank's turn
                    mine.append(work())
            return bool(mine)

        def fetch_if(is_turn: bool) -> None:
            if is_turn:
                mine.append(work())

        done = [False] * self.size
        while not all(done):
            self.gather(partial(fetch_if, self.rank == done.index(False)))
            done = self.gather(from_cache)
        return mine[0]


@contextlib.contextmanager
def _offline() -> Iterator[None]:
    from datasets import config
    from huggingface_hub import constants

    before = constants.HF_HUB_OFFLINE, config.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = config.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE, config.HF_HUB_OFFLINE = before


def _describe(error: Exception) -> str:
    if isinstance(error, EvalError | ModelError | KernelError):
        return str(error)
    if isinstance(error, torch.OutOfMemoryError):
        return "The GPU is out of memory; lower eval.batch_size."
    cause = str(error).strip().partition("\n")[0]
    return f"lm-eval failed ({type(error).__name__}: {cause}); check the task's data, or leave it out of eval.tasks."
