"""The processes that share an evaluation."""

from collections.abc import Callable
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
        """Rank 0 goes ahead, so that it alone fills the download cache."""
        mine = []
        for turn in (self.rank == 0, self.rank != 0):
            self.gather((lambda: mine.append(work())) if turn else lambda: None)
        return mine[0]


def _describe(error: Exception) -> str:
    if isinstance(error, EvalError | ModelError | KernelError):
        return str(error)
    if isinstance(error, torch.OutOfMemoryError):
        return "The GPU is out of memory; lower eval.batch_size."
    cause = str(error).strip().partition("\n")[0]
    return f"lm-eval failed ({type(error).__name__}: {cause}); check the task's data, or leave it out of eval.tasks."
