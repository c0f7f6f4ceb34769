"""Ends the program with one line."""

import os
import sys
import time
from typing import NoReturn

_FIRST_RANK_SECONDS = 2


def fail(message: object, exit_code: int = 1) -> NoReturn:
    # torchrun ends the other ranks as soon as one exits. So a node's first rank speaks for all, and another is heard
    # only if the failure is its own.
    if int(os.environ.get("LOCAL_RANK", 0)) and "TORCHELASTIC_RUN_ID" in os.environ:
        time.sleep(_FIRST_RANK_SECONDS)
    print(" ".join(str(message).splitlines()), file=sys.stderr, flush=True)
    sys.exit(exit_code)


def leave_process_group() -> None:
    if world := sys.modules.get("sparse_llm.training.world"):  # not loaded unless a job began
        world.leave()
