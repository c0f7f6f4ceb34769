"""A failure that `World.together` did not share: its cause reaches every rank, and none is left waiting.

The ranks tell each other through their store, since a rank may be stuck in a collective. NCCL does not notice that a
peer has gone, and would wait for its whole timeout.
"""

import contextlib
import itertools
import os
import re
import sys
import threading
import time
from collections.abc import Iterator

import torch.distributed as dist

from sparse_llm.distributed.world import World, lost_rank
from sparse_llm.errors import Diverged, LostRank, RankFailure, SparseLlmError, Stopped

# gloo's words for a dead or silent peer, and NCCL's. Any other "NCCL error" is local, such as a full /dev/shm.
_LOST_RANK = re.compile(r"Connection (closed|reset) by peer|Broken pipe|Timed out waiting|ncclRemoteError")
_POLL_SECONDS = 1
_AGREE_SECONDS = 5  # for the other ranks to fail too
_GRACE_SECONDS = 20  # for a rank to notice by itself that another has failed
_jobs = itertools.count()  # those of a sweep share the store


@contextlib.contextmanager
def shared_failures(world: World) -> Iterator[None]:
    """Around a job, on every rank. A `SparseLlmError` that not all ranks raise becomes a `RankFailure`."""
    if world.size == 1:
        yield
        return
    assert world.host_group is not None
    store = dist.PrefixStore(f"failures/{next(_jobs)}", world.host_group.get_group_store())
    watch = _Watch(store, world.rank)
    watch.start()
    try:
        yield
    except (Stopped, Diverged):  # which all ranks decide together
        raise
    except Exception as error:
        watch.stop()
        if isinstance(error, LostRank) or (isinstance(error, RuntimeError) and _LOST_RANK.search(str(error))):
            raise watch.other_ranks_failure(error) from error
        if getattr(error, "known_to_all", False):
            raise
        is_ours = isinstance(error, SparseLlmError)
        cause = f"On rank {world.rank}: {'' if is_ours else f'{type(error).__name__}: '}{' '.join(str(error).split())}"
        if _all_fail(store, cause, world.size) or not is_ours:
            raise
        raise RankFailure(cause) from error
    finally:
        watch.stop()


def _all_fail(store: dist.Store, cause: str, ranks: int) -> bool:
    """Posts the cause, unless there is an earlier one, and waits briefly for the other ranks to post theirs."""
    deadline = time.monotonic() + _AGREE_SECONDS
    with contextlib.suppress(dist.DistError):
        store.compare_set("cause", "", cause)
        failed = store.add("ranks", 1)
        while failed < ranks and time.monotonic() < deadline:
            time.sleep(0.05)
            failed = store.add("ranks", 0)
        if failed == ranks:
            time.sleep(0.2)  # this rank may hold the store, which the others have yet to read
            return True
    return False


class _Watch(threading.Thread):
    """Ends the process if another rank has failed and this one does not notice."""

    def __init__(self, store: dist.Store, rank: int) -> None:
        super().__init__(name="failure watch", daemon=True)
        self._store, self._rank, self._stopped = store, rank, threading.Event()
        self._cause: str | None = None

    def run(self) -> None:
        while not self._stopped.wait(_POLL_SECONDS):
            if (gone := self._read()) or self._cause:
                if not self._stopped.wait(_GRACE_SECONDS):
                    print(lost_rank(self._rank, gone) if gone else self._cause, file=sys.stderr, flush=True)
                    os._exit(1)
                return

    def stop(self) -> None:
        self._stopped.set()

    def other_ranks_failure(self, symptom: Exception) -> RankFailure:
        self._read()
        if self._cause:
            return RankFailure(self._cause)
        lost = symptom if isinstance(symptom, LostRank) else lost_rank(self._rank, symptom)
        with contextlib.suppress(dist.DistError):  # for the ranks that have not noticed
            self._store.compare_set("cause", "", str(lost))
        return lost

    def _read(self) -> Exception | None:
        """Notes a posted cause. Returns the error if the store has gone, with the rank that held it."""
        try:
            if self._cause is None and self._store.check(["cause"]):
                self._cause = self._store.get("cause").decode()
        except dist.DistError as error:
            return error
        return None
