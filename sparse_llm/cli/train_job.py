"""One job of `sparse-llm train`: `sparse_llm.train`, and what only a command does about signals and launchers."""

import contextlib
import json
import math
import os
import re
import shlex
import signal
import sys
from collections.abc import Sequence

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString

from sparse_llm.cli.failure import fail, leave_process_group
from sparse_llm.cli.hydra_app import in_sweep
from sparse_llm.config.branch import inherits
from sparse_llm.config.compose import Command
from sparse_llm.config.first_release import Sweep
from sparse_llm.config.identity import changed_settings
from sparse_llm.config.resolve import resolve_config
from sparse_llm.config.schema import Config
from sparse_llm.data.errors import Outage
from sparse_llm.errors import Diverged, RunError, Stopped, without_secrets
from sparse_llm.training.api import train


def run_job(composed: Config, command: Command, argv: Sequence[str]) -> float:
    """Returns the final validation loss."""
    config = resolve_config(command, composed, _join_sweep(argv) if in_sweep() else None)  # as `load_config` does
    try:
        metrics = train(config).metrics
    except Stopped as stopped:
        _tell_launcher("signal")
        leave_process_group()
        # This is submitit's warning of the time limit. The run has saved, so submitit's own handler may requeue it.
        if stopped.signal == signal.SIGUSR2 and _under_submitit():
            signal.raise_signal(signal.SIGUSR2)
        fail(stopped, 128 + stopped.signal)
    except Diverged as diverged:
        # A branch without a recipe takes these from its parent by itself.
        changes = {} if inherits(command, composed) else changed_settings(composed.as_dict(), config.as_dict())
        kept = {key: value for key, (_, value) in changes.items() if key.startswith(("train.", "sparsity."))}
        raise RunError(f"{diverged} {_command_line(command, kept | diverged.overrides)}") from diverged
    except Outage:
        _tell_launcher("outage")
        raise
    return math.inf if not metrics or metrics[-1].get("val/ce") is None else metrics[-1]["val/ce"]


def _join_sweep(argv: Sequence[str]) -> Sweep:
    hydra = HydraConfig.get()
    if _under_submitit():
        from submitit.helpers import TorchDistributedEnvironment

        # Its tasks are ranks, but only torchrun would tell them so.
        TorchDistributedEnvironment().export(set_cuda_visible_devices=False, overwrite=True)
    if int(os.environ.get("RANK", 0)) == 0:
        print(f"\nJob {int(hydra.job.num) + 1}: {shlex.join(without_secrets(list(hydra.overrides.task)))}", flush=True)
    return Sweep(hydra.sweep.dir, Command.parse(argv, "train"))


def _under_submitit() -> bool:
    return "submitit" in sys.modules and "SUBMITIT_EXECUTOR" in os.environ


def _command_line(command: Command, changes: dict[str, object]) -> str:
    """This job's command with some settings changed. On several nodes, the user must add the launcher."""
    from sparse_llm.training.logs.summary import program

    first, *rest = program()
    launcher, ranks = [os.path.abspath(first), *rest], os.environ.get("WORLD_SIZE", "1")
    if ranks != "1" and ranks == os.environ.get("LOCAL_WORLD_SIZE"):
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}"]
        launcher = [*torchrun, "-m", "sparse_llm"]
    kept = [override for override in command.overrides if override.partition("=")[0].lstrip("+") not in changes]
    changed = [f"{key}={_in_hydra_syntax(value)}" for key, value in changes.items()]
    return shlex.join([*launcher, "train", *command.options(), *kept, *changed])


def _in_hydra_syntax(value: object) -> str:
    if isinstance(value, str):
        return QuotedString(value, Quote.double).with_quotes()
    return re.sub(r'"(\w+)":', r"\1:", json.dumps(value))  # a mapping's keys are bare


def _tell_launcher(cause: str) -> None:
    """torchrun turns every exit code into 1, so a script learns from this file that it is worth starting again."""
    if (path := os.environ.get("SPARSE_LLM_STOP_FILE")) and int(os.environ.get("RANK", 0)) == 0:
        with contextlib.suppress(OSError), open(path, "a") as file:  # the error to show is the run's own
            file.write(f"{cause}\n")
