"""The steps of `doctor` that no other command does: `python -m sparse_llm.doctor.probes NAME JSON_OPTIONS OUT`."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sparse_llm.errors import SparseLlmError


def kernels(backend: str, part: str, quick: bool) -> dict[str, Any]:
    """A pass is checked again, since it may be another node's. A failure is not waited for again."""
    from sparse_llm.ops import KernelError
    from sparse_llm.ops.check_table import CheckTable
    from sparse_llm.ops.native.first_use import known_failure

    table = CheckTable(backend, quick)
    gemm = None if part == "sparse" else table.library.gemms.index(part)
    if failure := known_failure(table.library, table.device, gemm):
        raise KernelError(failure)
    rows, failure = table.check(gemm)
    if failure:
        raise KernelError(failure)
    return {"error": max(row.error for row in rows if row.dtype != "integer")}


def main(name: str, options: str, out: str) -> None:
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # torch's profiler, which counts memory, would announce each use
    probe: Callable[..., dict[str, Any]] = kernels
    if name != "kernels":  # which need not wait for the trainer's imports
        from sparse_llm.doctor import training

        probe = {"gradients": training.compare_gradients, "step": training.time_step}[name]
    try:
        Path(out).write_text(json.dumps(probe(**json.loads(options))))
    except SparseLlmError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
