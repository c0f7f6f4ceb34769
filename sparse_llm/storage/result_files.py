"""Saves an evaluation's results without overwriting earlier ones."""

import contextlib
import itertools
import json
from pathlib import Path
from typing import Any

from sparse_llm.durable import write_atomically


def save_results(results: dict[str, Any], path: Path, insist: bool = False) -> str:
    """Saves `results`, and returns a message that says where.

    If `path` exists, the new results get a numbered name. With `insist` they go to `path`, and the old file gets the
    numbered name.
    """
    free = _reserve_free_name(path)
    note = ""
    if free != path and insist:
        path.replace(free)
        note = f"; the earlier ones are now {free.name}"
    elif free != path:
        path, note = free, f"; {path.name} keeps the earlier ones"
    try:
        write_atomically(path, json.dumps(results, indent=2) + "\n")
    except OSError:
        path.unlink(missing_ok=True)  # still empty
        raise
    return f"Results are in {path}{note}."


def _reserve_free_name(path: Path) -> Path:
    """Creates the first of eval.json, eval.2.json, ... that is free, so that two commands cannot take the same."""
    for number in itertools.count(1):
        free = path if number == 1 else path.with_stem(f"{path.stem}.{number}")
        with contextlib.suppress(FileExistsError):
            free.touch(exist_ok=False)
            break
    return free
