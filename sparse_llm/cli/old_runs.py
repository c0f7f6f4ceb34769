"""Runs that began before the small recipes were tuned go on without the tuning, under the command that began them."""

import os
from collections.abc import Sequence
from pathlib import Path

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from sparse_llm.cli.hydra_app import in_sweep, quoted_if_need_be
from sparse_llm.cli.typed import ConfigError, typed
from sparse_llm.model.config import ModelError
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.config import Config, defining_keys

UNTUNED = "~tuning"


def old_settings(config: Config, argv: Sequence[str]) -> Config | None:
    """The job's settings without the tuning, if its run, or any job of its sweep, began with those."""
    job = HydraConfig.get()
    if not job.runtime.choices.get("tuning") or (old := _untuned(job.overrides.task)) is None:
        return None
    if in_sweep():
        has_begun = _holds(os.path.join(job.sweep.dir, config.folder_name), config)
        is_old = _holds(os.path.join(job.sweep.dir, old.folder_name), old)
        return old if is_old or (not has_begun and _sweep_is_old(argv, job.sweep.dir)) else None
    return old if _holds(old.folder, old) and not _holds(config.folder, config) else None


def _untuned(overrides: Sequence[str]) -> Config | None:
    try:
        composed = hydra.compose(HydraConfig.get().job.config_name, [*overrides, UNTUNED])
        return typed(Config, OmegaConf.to_container(composed, resolve=True))
    except (HydraException, ConfigError):  # then no release can have run it
        return None


def _holds(path: str, config: Config) -> bool:
    folder = RunFolder(path)
    try:
        stored = defining_keys(folder.read_settings()) if folder.has_begun() else None
    except (ModelError, OSError):  # claiming the folder will say what is wrong with it
        return False
    wanted = defining_keys(config.as_dict())
    # With other steps it is still that run, and the refusal should be about them alone.
    lengths = (
        {"train.steps", "sparsity.warmup_steps"}
        if stored and stored.get("train.steps") != config.train.steps
        else set()
    )
    return stored is not None and all(stored.get(key) == wanted.get(key) for key in {*stored, *wanted} - lengths)


def _sweep_is_old(argv: Sequence[str], folder: str) -> bool:
    settings = [quoted_if_need_be(text) for text in argv if "=" in text and not text.startswith(("-", "hydra"))]
    if not any(_has_adamw(RunFolder(path)) for path in Path(folder).glob("*")):
        return False
    try:
        (jobs,) = BasicSweeper.split_arguments(OverridesParser.create().parse_overrides(settings), None)
    except (HydraException, ValueError, AssertionError):  # another sweeper's syntax
        return False
    return any((old := _untuned(job)) and _holds(os.path.join(folder, old.folder_name), old) for job in jobs)


def _has_adamw(folder: RunFolder) -> bool:
    """A quick look, which spares most sweeps the composing of every job's config."""
    try:
        return folder.exists() and folder.read_settings()["train.optimizer"] == "adamw"
    except ModelError:
        return False
