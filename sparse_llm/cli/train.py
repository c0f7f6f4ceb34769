"""`sparse-llm train`."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sparse_llm.cli.failure import fail, leave_process_group

if TYPE_CHECKING:
    from sparse_llm.training.config import Config

_HELP = """\
usage: sparse-llm train [KEY=VALUE ...] [--multirun] [--config-dir DIR] [--cfg job]

Pretrain a model with sparse MLP activations. Run the same command again to resume.

common settings (docs/configuration.md has all):
  recipe=NAME            quickstart (the default), small, 0.5b, 1b, 1.5b or 2b
  data=NAME              sample, local (with data.files=PATH), fineweb_edu or fineweb_edu_dedup
  sparsity.l1=2e-5       the L1 coefficient, in the paper's units
  sparsity.target=0.01   steer the coefficient until this share of neurons is active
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

    run_with_hydra("train", Config, _job, argv)


def _job(config: "Config") -> None:
    from sparse_llm.cli import sweep
    from sparse_llm.cli.hydra_app import end_job, in_sweep
    from sparse_llm.data.errors import DataError
    from sparse_llm.evaluation.config import EvalError
    from sparse_llm.model.config import ModelError
    from sparse_llm.training.dry_run import describe_run
    from sparse_llm.training.errors import RankFailure, RunError, Stopped

    if in_sweep():
        config = sweep.join_sweep(config)
    ranks = int(os.environ.get("WORLD_SIZE", 1))
    try:
        config.check(ranks)
        if not config.train.dry_run:
            from sparse_llm.training.run import train

            train(config)
        elif int(os.environ.get("RANK", 0)) == 0:
            print(describe_run(config, ranks))
    except Stopped as stopped:
        leave_process_group()
        sweep.requeue_if_asked(stopped)
        fail(stopped, stopped.exit_code)
    except (RunError, ModelError, DataError, EvalError) as error:
        if isinstance(error, RankFailure) and ranks > 1:  # the ranks are out of step, so no other job can run
            fail(error)
        end_job(error)
