"""Turns SIGTERM, SIGUSR1, SIGUSR2 and Ctrl-C into a request that the loop honours between steps."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, Self


class StopRequest:
    def __init__(self) -> None:
        self.signal = 0
        self.wake: Callable[[], None] | None = None  # ends a wait that would keep the loop from seeing the request
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGINT):
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _note(self, number: int, _: FrameType | None) -> None:
        # Only a second Ctrl-C insists. SIGTERM often comes twice: from the scheduler, and again from torchrun.
        if number == self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number
        if self.wake is not None:
            # Not called here: the code that this handler interrupted may hold a lock that it needs.
            threading.Thread(target=self.wake, daemon=True).start()
