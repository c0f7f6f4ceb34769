"""Runs of the first release resume on the values that `quickstart` and `small` had then, before configs/tuning."""

import contextlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from sparse_llm.config.compose import Command
from sparse_llm.config.identity import folder_name, run_folder
from sparse_llm.config.schema import Config
from sparse_llm.errors import ConfigError, SparseLlmError
from sparse_llm.storage.run_folder import RunFolder


class Sweep(NamedTuple):
    folder: str
    command: Command  # with all the values of each swept key


def began_in_first_release(folder: RunFolder) -> bool:
    """A resume rewrites config.yaml, so ours leaves a mark in run.json. After an older one's, the data tells."""
    with contextlib.suppress(SparseLlmError, OSError, ValueError, KeyError):  # opening the run reports any damage
        if folder.exists() and folder.has_begun():
            stored = folder.read_settings()
            if "train.optimizer" not in stored or folder.read_identity().get("first_release"):
                return True
            is_own_data = not stored["train.continue_data"]
            return is_own_data and json.loads((folder.data / "corpus.json").read_bytes())["format_version"] == 1
    return False


def original_settings(command: Command, config: Config, sweep: Sweep | None) -> Config | None:
    """The job's settings without the tuning, if the first release began its run or another job of its sweep."""
    named = config.run.dir and not sweep
    place = RunFolder(Path(sweep.folder, folder_name(config))) if sweep else run_folder(config)
    neighbours = [place.path] if named else place.path.parent.glob("*")
    old = {path.name for path in neighbours if began_in_first_release(RunFolder(path))}
    if not old or (untuned := _untuned(command)) is None:
        return None
    if not named:
        jobs = [untuned, *filter(None, map(_untuned, _jobs(sweep.command) if sweep else []))]
        # The tuned run may have been started beside the old one by naming its folder, and then it is the one meant.
        if place.has_begun() or not old & set(map(folder_name, jobs)):
            return None
    if int(os.environ.get("RANK", 0)) == 0:
        print(
            "This run goes on with the old settings of its recipe, with which it or its sweep began. They are now "
            "recipe=quickstart_adamw and recipe=small_adamw. For today's settings, set a new run.dir.",
            flush=True,
        )
    return untuned


def _untuned(command: Command) -> Config | None:
    try:
        return replace(command, overrides=(*command.overrides, "~tuning")).compose(Config)
    except ConfigError:  # the recipe has no tuning
        return None


def _jobs(sweep: Command) -> list[Command]:
    overrides = [word for word in sweep.overrides if "=" in word and not word.startswith(("-", "hydra"))]
    try:
        (jobs,) = BasicSweeper.split_arguments(OverridesParser.create().parse_overrides(overrides), None)
    except (HydraException, ValueError, AssertionError):  # another sweeper's syntax
        return []
    return [replace(sweep, overrides=tuple(job)) for job in jobs]
