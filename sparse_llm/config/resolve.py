"""`load_config`: the only place where a run's settings change."""

import os
from dataclasses import replace

from sparse_llm.config import branch
from sparse_llm.config.compose import Command, register_schema
from sparse_llm.config.first_release import Sweep, original_settings
from sparse_llm.config.identity import folder_name, run_folder, stored_settings
from sparse_llm.config.length import length_overrides
from sparse_llm.config.schema import Config
from sparse_llm.distributed.slurm import adopt_srun
from sparse_llm.settings import as_override
from sparse_llm.storage.run_folder import RunFolder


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
    if config.train.branch_from is not None:
        return _resolve_branch(command, config, sweep)
    config = original_settings(command, config, sweep) or config
    if config.train.tokens_per_parameter:
        config = _recomposed(command, length_overrides(config, command.given_keys()))
    if sweep:
        config = config.in_folder(os.path.join(sweep.folder, folder_name(config)))
    config.check_conflicts()
    if config.run.dir and (folder := run_folder(config)).exists() and folder.has_begun():
        config = _with_first_lengths(config, folder)
    if config.train.init_from is not None:
        config.check(int(os.environ.get("WORLD_SIZE", 1)))  # before a download
        from sparse_llm.config.pretrained import config_from_pretrained  # which loads torch

        config = config_from_pretrained(config, command.given_keys())
    return config


def _resolve_branch(command: Command, config: Config, sweep: Sweep | None) -> Config:
    given, inherits = command.given_keys(), branch.inherits(command, config)
    if inherits and "run.name" not in given:
        config = replace(config, run=replace(config.run, name="branch"))
    if sweep or not config.run.dir:  # the name comes from the command alone
        name = folder_name(config, given if inherits else ())
        config = config.in_folder(os.path.join(sweep.folder if sweep else "runs", name))
    origin, trunk = branch.find_trunk(config)
    stored = stored_settings(origin)
    if inherits:
        config = branch.with_parents_settings(config, stored, given)
    if changes := length_overrides(config, given, trunk.step, trunk.tokens):
        changed = replace(config, train=replace(config.train, **changes))  # type: ignore[arg-type]
        config = changed if inherits else _recomposed(command, changes).in_folder(config.run.dir)
    if not inherits and config.train.init_from is not None:
        from sparse_llm.config.pretrained import as_it_began  # which loads torch

        config = as_it_began(config, given, stored)
    if stored["sparsity.l1"]:
        config = _with_first_lengths(config, origin, given)
    if origin.path != run_folder(config).path:  # which is checked as any resume is
        branch.check_branch(config, stored, trunk)
    config.check_conflicts()
    return config


def _recomposed(command: Command, train: dict[str, object]) -> Config:
    """Composed again, since other settings may follow these."""
    overrides = (f"train.{key}={as_override(value)}" for key, value in train.items())
    return replace(command, overrides=(*command.overrides, *overrides)).compose(Config)


def _with_first_lengths(config: Config, folder: RunFolder, given: set[str] | None = None) -> Config:
    """A sparsity schedule that follows `train.steps`, as in the small recipes, keeps its length.

    That holds when a run is extended, and in a branch of any length, unless the key is among its `given` ones.
    """
    stored = stored_settings(folder)
    first = folder.read_identity().get("first_steps", stored["train.steps"])
    following = [
        key
        for key in ("warmup_start", "warmup_steps", "target_steps")
        if getattr(config.sparsity, key) == config.train.steps
        and stored[f"sparsity.{key}"] == first
        and (first < config.train.steps if given is None else f"sparsity.{key}" not in given)
    ]
    return replace(config, sparsity=replace(config.sparsity, **dict.fromkeys(following, first)))
