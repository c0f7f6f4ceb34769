"""`sparse-llm train`."""

from collections.abc import Sequence
from functools import partial

_HELP = """\
usage: sparse-llm train [KEY=VALUE ...] [--multirun] [--config-dir DIR] [--cfg job]

Pretrain a model with sparse MLP activations. Run the same command again to resume.

common settings (docs/configuration.md has all):
  recipe=NAME            quickstart (the default), small, ladder, 0.5b, 1b, 1.5b, 2b, or sparsify
  data=NAME              sample, local (with data.files=PATH), fineweb_edu or fineweb_edu_dedup
  train.init_from=NAME   fine-tune a run, a folder or a hub model, in its own shape
  train.branch_from=DIR  go on from RUN/checkpoints/step-N as a new run, with all of its state
  sparsity.l1=2e-5       the L1 coefficient, in the paper's units
  sparsity.target=F      steer it until this fraction of neurons is active: 0.005 pays on a GPU, 0.01 on a CPU
  train.optimizer=NAME   muon or adamw
  train.steps=N          under train.schedule=wsd, a larger N extends the run in run.dir
  eval.tasks=[A,B]       lm-eval tasks to end with; [] for none
  kernels.backend=NAME   auto, dense, cpu or cuda
  parallel=NAME          ddp, fsdp or hsdp
  run.dir=PATH           the run's folder; by default under runs/, named after the settings
  train.dry_run=true     print parameters, tokens, gradient accumulation and memory, and stop
  train.plan_gpu=h100    with a dry run: does it fit, and how many hours and how much disk will it take

options:
  --cfg job              print every setting and stop
  --config-dir DIR       also look in DIR for configs, such as DIR/recipe/mine.yaml
  --multirun             one run for each of several comma-separated values
  --hydra-help           Hydra's other options
  SPARSE_LLM_TRACEBACK=1 in the environment shows the traceback of a one-line error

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
    from sparse_llm.cli.train_job import run_job
    from sparse_llm.config.schema import Config

    run_with_hydra("train", Config, partial(run_job, argv=argv), argv)
