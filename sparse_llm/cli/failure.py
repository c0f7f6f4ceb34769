"""Ends the program with one line."""

import os
import sys
import time
import traceback
from typing import NoReturn

from sparse_llm.errors import without_secrets

_FIRST_RANK_SECONDS = 2


def fail(message: object, exit_code: int = 1, at_once: bool = False) -> NoReturn:
    """`at_once` skips Python's clean-up, which could wait for other ranks."""
    # torchrun ends the other ranks as soon as one exits. So a node's first rank speaks for all, and another is heard
    # only if the failure is its own.
    if int(os.environ.get("LOCAL_RANK", 0)) and "TORCHELASTIC_RUN_ID" in os.environ:
        time.sleep(_FIRST_RANK_SECONDS)
    show_traceback()
    print(" ".join(without_secrets(str(message)).splitlines()), file=sys.stderr, flush=True)
    if at_once:
        sys.stdout.flush()
        os._exit(exit_code)
    sys.exit(exit_code)


def show_traceback() -> None:
    """Of the exception that is being handled, on request. It includes that of another rank which was the cause."""
    if sys.exception() and os.environ.get("SPARSE_LLM_TRACEBACK", "0") not in ("", "0"):
        print(without_secrets(traceback.format_exc()), end="", file=sys.stderr)


def leave_process_group() -> None:
    if launch := sys.modules.get("sparse_llm.distributed.launch"):  # not loaded unless a job began
        launch.leave()
