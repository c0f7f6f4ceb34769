"""`sparse-llm train`."""

import contextlib
import json
import os
import shlex
import sys
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from sparse_llm.cli.failure import fail, leave_process_group

if TYPE_CHECKING:
    from sparse_llm.training.config import Config

_HELP = """\
usage: sparse-llm train [KEY=VALUE ...] [--multirun] [--config-dir DIR] [--cfg job]

Pretrain a model with sparse MLP activations. Run the same command again to resume.

common settings (docs/configuration.md has all):
  recipe=NAME            quickstart (the default), small, 0.5b, 1b, 1.5b, 2b, or sparsify
  data=NAME              sample, local (with data.files=PATH), fineweb_edu or fineweb_edu_dedup
  train.init_from=NAME   start from a run, a folder or a hub model, in its shape
  sparsity.l1=2e-5       the L1 coefficient, in the paper's units
  sparsity.target=0.01   steer the coefficient until this share of neurons is active
  train.optimizer=NAME   muon or adamw
  train.steps=N          under train.schedule=wsd, a larger N makes the run in run.dir longer
  eval.tasks=[A,B]       lm-eval tasks to end with; [] for none
  kernels.backend=NAME   auto, dense, cpu or cuda
  parallel=NAME          ddp, fsdp or hsdp
  run.dir=PATH           the run's folder; by default under runs/, named after the settings
  train.dry_run=true     print parameters, tokens, accumulation and memory, and stop

options:
  --cfg job              print every setting and stop
  --config-dir DIR       also look in DIR for configs, such as DIR/recipe/mine.yaml
  --multirun             one run for each of several comma-separated values
  --hydra-help           Hydra's other options

examples:
  sparse-llm train
  sparse-llm train recipe=small data=local data.files=my-texts/
  sparse-llm train recipe=1.5b train.dry_run=true
  sparse-llm train --multirun sparsity.l1=0,1e-4 run.dir=runs/my-sweep
  torchrun --nproc-per-node 8 -m sparse_llm train recipe=1.5b parallel=fsdp"""


def main(argv: Sequence[str]) -> None:
    if {"-h", "--help"} & set(argv):
        print(_HELP)
        return
    from sparse_llm.cli.hydra_app import run_with_hydra
    from sparse_llm.training.config import Config

    run_with_hydra("train", Config, partial(_job, argv=argv), argv)


def _job(config: "Config", argv: Sequence[str]) -> None:
    from hydra.core.hydra_config import HydraConfig

    from sparse_llm.cli import sweep
    from sparse_llm.cli.hydra_app import end_job, given_keys, in_sweep
    from sparse_llm.cli.old_runs import UNTUNED, old_settings
    from sparse_llm.data.errors import DataError
    from sparse_llm.evaluation.config import EvalError
    from sparse_llm.model.config import ModelError
    from sparse_llm.training.errors import DataOutage, Diverged, RankFailure, RunError, Stopped

    old = old_settings(config, argv)
    config = old or config
    if in_sweep():
        config = sweep.join_sweep(config)
    if old and int(os.environ.get("RANK", 0)) == 0:
        print(
            f"{config.folder} goes on with the old settings of its recipe, with which it or its sweep began; they are "
            f"now recipe={HydraConfig.get().runtime.choices['tuning']}_adamw. For today's settings, set a new run.dir.",
            flush=True,
        )
    ranks = int(os.environ.get("WORLD_SIZE", 1))
    try:
        config.check(ranks)
        if not config.train.dry_run:
            from sparse_llm.training.run import train

            train(config, given_keys())
        elif int(os.environ.get("RANK", 0)) == 0:
            print(_dry_run(config, given_keys(), ranks))
    except Stopped as stopped:
        _tell_launcher("signal")
        leave_process_group()
        sweep.requeue_if_asked(stopped)
        fail(stopped, stopped.exit_code)
    except Diverged as diverged:
        overrides = [*HydraConfig.get().overrides.task, *([UNTUNED] if old else [])]
        end_job(f"{diverged} {_command(argv, overrides, diverged.overrides)}")
    except (RunError, ModelError, DataError, EvalError) as error:
        if isinstance(error, DataOutage):
            _tell_launcher("outage")
        if isinstance(error, RankFailure) and ranks > 1:  # the ranks are out of step, so no other job can run
            fail(error)
        end_job(error)


def _dry_run(config: "Config", given: set[str], ranks: int) -> str:
    from sparse_llm.training.dry_run import describe_run

    if config.train.init_from is None:
        return describe_run(config, ranks)
    from sparse_llm.training.inherit import inherit  # which loads torch

    config, origin = inherit(config, given, weights=False)
    return describe_run(config, ranks, origin.shape.vocab_size if origin else None)


def _command(argv: Sequence[str], overrides: list[str], changes: dict[str, object]) -> str:
    """This job's command with some settings changed. On several nodes, the launcher is the user's to add."""
    from hydra.core.override_parser.types import Quote, QuotedString

    from sparse_llm.cli.hydra_app import config_options
    from sparse_llm.training.logs.summary import program

    first, *rest = program()
    launcher, ranks = [os.path.abspath(first), *rest], os.environ.get("WORLD_SIZE", "1")
    if ranks != "1" and ranks == os.environ.get("LOCAL_WORLD_SIZE"):
        launcher = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            "--standalone",
            f"--nproc-per-node={ranks}",
            "-m",
            "sparse_llm",
        ]
    kept = [override for override in overrides if override.partition("=")[0].lstrip("+") not in changes]
    changed = [
        f"{key}={QuotedString(value, Quote.double).with_quotes() if isinstance(value, str) else json.dumps(value)}"
        for key, value in changes.items()
    ]
    return shlex.join([*launcher, "train", *config_options(argv), *kept, *changed])


def _tell_launcher(cause: str) -> None:
    """torchrun turns every exit code into 1, so a script learns from this file that it is worth starting again."""
    if (path := os.environ.get("SPARSE_LLM_STOP_FILE")) and int(os.environ.get("RANK", 0)) == 0:
        with contextlib.suppress(OSError), open(path, "a") as file:  # the error to show is the run's own
            file.write(f"{cause}\n")
