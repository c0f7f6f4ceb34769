"""`load_config`: the only place where a run's settings change."""

import os
from dataclasses import replace

from sparse_llm.config.compose import Command, register_schema
from sparse_llm.config.first_release import Sweep, original_settings
from sparse_llm.config.identity import folder_name, run_folder, stored_settings
from sparse_llm.config.schema import Config
from sparse_llm.distributed.slurm import adopt_srun


def load_config(*overrides: str) -> Config:
    """The frozen config that the same words give to `sparse-llm train`, such as "recipe=small", "sparsity.l1=1e-4".

    Under torchrun, call it on every rank: with `train.init_from`, rank 0 reads the source model for all of them.
    """
    adopt_srun()
    register_schema("train", Config)
    command = Command.parse(overrides, "train")
    return resolve_config(command, command.compose(Config))


def resolve_config(command: Command, config: Config, sweep: Sweep | None = None) -> Config:
    """Completes the `config` that Hydra composed from `command`, with what the run's folder and its source store."""
    config = original_settings(command, config, sweep) or config
    if sweep:
        config = config.in_folder(os.path.join(sweep.folder, folder_name(config)))
    config.check_conflicts()
    if config.run.dir:
        config = _with_first_lengths(config)
    if config.train.init_from is not None:
        config.check(int(os.environ.get("WORLD_SIZE", 1)))  # before a download
        from sparse_llm.config.pretrained import config_from_pretrained  # which loads torch

        config = config_from_pretrained(config, command.given_keys())
    return config


def _with_first_lengths(config: Config) -> Config:
    """A sparsity schedule that follows `train.steps`, as in the small recipes, keeps its length in an extended run."""
    folder = run_folder(config)
    if not (folder.exists() and folder.has_begun()):
        return config
    stored = stored_settings(folder)
    first = folder.read_identity().get("first_steps", stored["train.steps"])
    following = [
        key
        for key in ("warmup_start", "warmup_steps", "target_steps")
        if getattr(config.sparsity, key) == config.train.steps
        and stored[f"sparsity.{key}"] == first < config.train.steps
    ]
    return replace(config, sparsity=replace(config.sparsity, **dict.fromkeys(following, first)))
