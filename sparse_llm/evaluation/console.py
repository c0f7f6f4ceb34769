"""Limits lm-eval's output to progress on rank 0: bars on a terminal, and plain lines in a log file."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Iterator
from typing import Any, TextIO

_SECONDS_BETWEEN_LINES = 10
# Warnings about how we call lm-eval, and one for each truncated request, which we count instead.
_NOISE = ("`pretrained` model kwarg", "Passed an already-initialized", "Combined length", "Custom kwargs can be")


@contextlib.contextmanager
def quietly(rank: int) -> Iterator[None]:
    def is_relevant(record: logging.LogRecord) -> bool:
        return not any(noise in record.getMessage() for noise in _NOISE)

    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, ("lm_eval.models.huggingface", "lm_eval.api.task")):
            logger.addFilter(is_relevant)
            stack.callback(logger.removeFilter, is_relevant)
        if rank != 0:
            stack.enter_context(contextlib.redirect_stderr(stack.enter_context(open(os.devnull, "w"))))
        elif not sys.stderr.isatty():
            lines: Any = _PlainLines(sys.stderr)
            stack.enter_context(contextlib.redirect_stderr(lines))
        yield


class _PlainLines:
    """Turns tqdm's redraws into an occasional plain line. lm-eval has no switch for its progress bars."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._printed = time.monotonic()
        self._in_bar = False

    def write(self, text: str) -> int:
        if text.startswith("\r"):
            self._in_bar = True
            if text.strip() and time.monotonic() - self._printed >= _SECONDS_BETWEEN_LINES:
                print(text.strip(), file=self._stream, flush=True)
                self._printed = time.monotonic()
        elif text:
            if not (self._in_bar and text == "\n"):  # the newline that ends a bar
                self._stream.write(text)
            self._in_bar = False
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
