"""What a training job does differently as one point of a `--multirun` sweep."""

import os
import shlex
import signal
import sys
from dataclasses import replace

from hydra.core.hydra_config import HydraConfig

from sparse_llm.training.config import Config
from sparse_llm.training.errors import Stopped


def join_sweep(config: Config) -> Config:
    """Gives the job a folder of its own in the sweep's, named by its settings and not by its place in the sweep."""
    hydra = HydraConfig.get()
    if _under_submitit():
        from submitit.helpers import TorchDistributedEnvironment

        # Its tasks are ranks, but only torchrun would tell them so.
        TorchDistributedEnvironment().export(set_cuda_visible_devices=False, overwrite=True)
    if int(os.environ.get("RANK", 0)) == 0:
        print(f"\nJob {int(hydra.job.num) + 1}: {shlex.join(hydra.overrides.task)}", flush=True)
    return replace(config, run=replace(config.run, dir=os.path.join(hydra.sweep.dir, config.folder_name)))


def requeue_if_asked(stopped: Stopped) -> None:
    """SIGUSR2 is submitit's warning of the time limit. The run has saved, so submitit's own handler may have it."""
    if stopped.signal == signal.SIGUSR2 and _under_submitit():
        signal.raise_signal(signal.SIGUSR2)


def _under_submitit() -> bool:
    return "submitit" in sys.modules and "SUBMITIT_EXECUTOR" in os.environ
