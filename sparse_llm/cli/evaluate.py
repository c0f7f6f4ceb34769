"""`sparse-llm evaluate`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sparse_llm.evaluation.config import JobConfig

_HELP = """\
usage: sparse-llm evaluate checkpoint=MODEL [KEY=VALUE ...] [--multirun] [--cfg job]

Score a model with lm-eval, through the sparse kernels. Earlier results are never overwritten.

settings (docs/evaluation.md explains each):
  checkpoint=MODEL       a run, a step's checkpoint, a folder in transformers format, or a hub id
  eval.tasks=[A,B]       lm-eval tasks, or heldout for a run; by default the paper's seven
  eval.limit=N           score only the first N examples of each task
  eval.data_dir=DIR      read DIR/TASK.parquet in place of the hub
  eval.batch_size=16     requests in a forward pass
  eval.num_fewshot=N     solved examples in each prompt; by default the task's own number
  eval.max_length=N      tokens in a request; by default the model's context
  kernels.backend=NAME   auto, dense, cpu or cuda
  device=NAME            auto, cpu or cuda
  dtype=NAME             auto, fp32 or bf16
  weights=int8           score the model with its weights rounded to 8 bits, or with int4 to 4, on the CPU
  output=FILE            where the results go; by default a new eval*.json in the run's folder

examples:
  sparse-llm evaluate checkpoint=runs/my-run
  sparse-llm evaluate checkpoint=runs/my-run/checkpoints/step-5000 'eval.tasks=[heldout]'
  sparse-llm evaluate checkpoint=openai-community/gpt2 'eval.tasks=[piqa,arc_easy]' eval.limit=100
  torchrun --nproc-per-node 8 -m sparse_llm evaluate checkpoint=runs/my-run eval.data_dir=tasks/"""


def main(argv: Sequence[str]) -> None:
    if {"-h", "--help"} & set(argv):
        print(_HELP)
        return
    from sparse_llm.cli.hydra_app import run_with_hydra
    from sparse_llm.evaluation.config import JobConfig

    run_with_hydra("evaluate", JobConfig, _job, argv)


def _job(config: "JobConfig", _: object) -> None:
    config.check()
    from sparse_llm.evaluation.job import evaluate  # which loads torch

    evaluate(config)
