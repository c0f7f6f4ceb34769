"""Turns SIGTERM, SIGHUP, SIGUSR1, SIGUSR2 and Ctrl-C into a request that the loop honours between steps."""

import os
import signal
import threading
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any, Self, TypeVar

from sparse_llm.distributed.world import World
from sparse_llm.errors import RunError

T = TypeVar("T")

_SIGNALS = (signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGINT)
_replaced: dict[int, Any] = {}  # the handlers from before


def _restore_handlers() -> None:
    while _replaced:
        signal.signal(*_replaced.popitem())


os.register_at_fork(after_in_child=_restore_handlers)  # a worker that only noted SIGTERM could not be ended


class StopRequest:
    def __init__(self) -> None:
        self.signal = 0
        self.wake: Callable[[], None] | None = None  # ends a wait that would keep the loop from seeing the request
        self._has_handlers = self._interrupts = False

    def __enter__(self) -> Self:
        self._has_handlers = threading.current_thread() is threading.main_thread() and not _replaced
        for number in _SIGNALS if self._has_handlers else ():
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # under nohup, the run goes on
                _replaced[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_handlers:
            _restore_handlers()

    def interrupting(self, work: Callable[[], T]) -> T:
        """Runs optional work, which a request ends at once with a `RunError`. Call it within `World.together`."""
        self._interrupts = True
        try:
            if self.signal:
                self._interrupt()
            return work()
        finally:
            self._interrupts = False

    def _interrupt(self) -> None:
        self._interrupts = False
        raise RunError(f"{signal.Signals(self.signal).name} interrupted it.")

    def _note(self, number: int, frame: FrameType | None) -> None:
        # Only a second Ctrl-C insists. SIGTERM often comes twice: from the scheduler, and again from torchrun.
        if number == self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number
        if self.wake is not None:
            # Not called here: the code that this handler interrupted may hold a lock that it needs.
            threading.Thread(target=self.wake, daemon=True).start()
        # A rank that is exchanging results must finish that. It then hears of the stop from the others.
        if self._interrupts and all(at.f_code is not World.gather.__code__ for at, _ in traceback.walk_stack(frame)):
            self._interrupt()
