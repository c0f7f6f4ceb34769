"""Downloads that every rank needs. Many ranks that ask the hub at once are rate-limited."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from sparse_llm.distributed.world import World

T = TypeVar("T")


def download_once(world: World, work: Callable[[], T]) -> T:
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

    done = [False] * world.size
    while not all(done):
        world.together(partial(fetch_if, world.rank == done.index(False)))
        done = world.gather(from_cache())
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
