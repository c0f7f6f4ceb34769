"""The ranks of a job, and the one way in which they agree on results and on failures."""

import contextlib
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from sparse_llm.errors import LostRank, RankFailure, RunError, SparseLlmError, one_line, without_secrets

T = TypeVar("T")


def explain_error(error: Exception) -> SparseLlmError | None:
    """The error as a user should read it, or None for a bug."""
    if isinstance(error, OSError):
        return RunError(f"{error}. Check the path, its permissions and the free space, then run the command again.")
    return error if isinstance(error, SparseLlmError) else None


class RemoteTraceback(Exception):
    """The `__cause__` of an error that came from another rank."""


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    device: torch.device
    # Both are gloo, so they never wait for a GPU. Checkpoints are written by a thread, which needs its own group.
    host_group: dist.ProcessGroup | None = None
    checkpoint_group: dist.ProcessGroup | None = None
    explain: Callable[[Exception], SparseLlmError | None] = explain_error

    @property
    def has_group(self) -> bool:
        """A single rank has one only on request, as in `doctor`'s rehearsal."""
        return self.host_group is not None

    def gather(self, value: T, group: dist.ProcessGroup | None = None) -> list[T]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        try:
            if self.size > 1:
                dist.all_gather_object(values, value, group=group or self.host_group)
        except RuntimeError as error:
            raise _known_to_all(lost_rank(self.rank, error)) from error
        return values

    def together(self, work: Callable[[], T], group: dist.ProcessGroup | None = None) -> T:
        """Runs `work` on every rank. If it fails on one, all raise the cause, and none is left waiting.

        `work` may itself call this.
        """
        result: Any = None
        own, report = None, None
        try:
            result = work()
        except Exception as error:
            if getattr(error, "known_to_all", False):
                raise
            own, explained = error, self.explain(error)
            shown = explained or RankFailure(f"{type(error).__name__}: {error}")
            report = (type(shown), str(shown), traceback.format_exc())
        reports = self.gather(report, group)
        if own is not None and explained is None:
            raise _known_to_all(own)
        for rank, (kind, message, trace) in ((rank, report) for rank, report in enumerate(reports) if report):
            shared = _known_to_all(kind(message if all(reports) or rank == 0 else f"On rank {rank}: {message}"))
            raise shared from own if rank == self.rank else RemoteTraceback(f"on rank {rank}\n{trace}")
        return result

    def run_on_rank0(self, work: Callable[[], T], group: dist.ProcessGroup | None = None) -> T:
        """Runs `work` on rank 0, and gives every rank its result or its failure."""
        result: Any = self.together(work if self.rank == 0 else lambda: None, group)
        return self.gather(result, group)[0]

    def first_reason(self, reason: str | None) -> str | None:
        """The lowest rank's reason for a fallback that all must then take, or None if no rank has one."""
        reasons = self.gather(reason)
        found = (text if all(reasons) else f"on rank {rank}, {text}" for rank, text in enumerate(reasons) if text)
        return next(found, None)

    def say(self, text: str) -> None:
        if self.rank == 0:
            with contextlib.suppress(OSError):  # a closed terminal must not end a run
                print(without_secrets(text), flush=True)


def lost_rank(rank: int, symptom: Exception) -> LostRank:
    return LostRank(
        f"Rank {rank} lost another rank ({one_line(symptom)}), whose own log has the cause. Run the same command again."
    )


def _known_to_all(error: Exception) -> Exception:
    """An outer `together` lets it pass, since no rank is waiting to hear of it."""
    error.known_to_all = True  # type: ignore[attr-defined]
    return error
