"""Warnings about schedules that will not do what their settings suggest."""

from collections.abc import Iterator

from sparse_llm.config.schema import Config


def schedule_warnings(config: Config) -> Iterator[str]:
    train, sparsity = config.train, config.sparsity
    if train.final_lr > train.lr:
        yield (
            f"Warning: train.final_lr={train.final_lr:g} is above the peak, train.lr={train.lr:g}, so the rate rises "
            f"where it should decay; lower train.final_lr."
        )
    if train.lr and train.warmup_steps >= train.steps:
        yield (
            f"Warning: the warm-up of {train.warmup_steps:,} steps fills this run of {train.steps:,}, so the rate "
            f"never settles at train.lr; lower train.warmup_steps."
        )
    elif train.lr and train.schedule == "wsd" and train.warmup_steps > train.stable_steps + 1:
        yield (
            f"Warning: the decay begins at step {train.stable_steps + 1:,}, within the warm-up, so the rate never "
            f"reaches train.lr; lower train.warmup_steps or train.decay_steps."
        )
    if (last := sparsity.l1_at(train.steps)) < sparsity.l1:
        yield (
            f"Warning: the L1 warm-up ends after this run, so the coefficient reaches only {last:.3g} of "
            f"sparsity.l1={sparsity.l1:g}; lower sparsity.warmup_steps or sparsity.warmup_start."
        )
    if sparsity.target_steps and sparsity.warmup_start + sparsity.target_steps > train.steps:
        yield "Warning: the run ends before the set point has reached sparsity.target; lower sparsity.target_steps."
