"""`train.dry_run`: a run's sizes, without loading any data. Only `train.plan_gpu` imports torch."""

from dataclasses import replace

from sparse_llm.config.branch import Trunk, find_trunk
from sparse_llm.config.identity import run_folder
from sparse_llm.config.schedule import schedule_warnings
from sparse_llm.config.schema import Config
from sparse_llm.training.estimates.memory import estimate


def describe_run(config: Config, ranks: int) -> str:
    train, folder, assumed = config.train, run_folder(config).path, ""
    if config.model.vocab_size is None:
        if config.data.tokenizer or train.init_from:
            assumed = f" (taking a vocabulary of {config.data.vocab_size:,}; set model.vocab_size to your tokenizer's)"
        config = replace(config, model=replace(config.model, vocab_size=config.data.vocab_size))
    micro_batches, rows = train.accumulation(ranks)
    state, activations = estimate(config, ranks)
    optimizer = {"muon": "Muon", "adamw": "AdamW"}.get(train.optimizer, f"{train.optimizer} (taken as AdamW)")
    trunk = find_trunk(config)[1] if train.branch_from else Trunk(0, 0, "")
    steps, before = train.steps - trunk.step, f", after the parent's {trunk.tokens:,}" if trunk.step else ""
    lines = [
        f"folder        {folder}",
        f"parameters    {config.model.parameters:,}{assumed}",
        f"tokens        {steps * train.step_tokens:,} in {steps:,} steps of {train.step_tokens:,}{before}",
        f"accumulation  {micro_batches} micro-batches of {rows} sequences on each of {ranks} rank(s)",
        f"memory        about {state + activations:.2f} GiB per device with {config.parallel}: "
        f"{state:.2f} for weights, gradients and {optimizer}, {activations:.2f} for activations",
        f"              (estimated for {'fp32' if train.dtype == 'fp32' else 'bf16'}, while every layer is dense)",
    ]
    if train.plan_gpu:
        from sparse_llm.training.estimates.gpu_plan import plan_for_gpu

        lines += plan_for_gpu(config, ranks, train.plan_gpu)
    return "\n".join([*lines, *schedule_warnings(config)])
