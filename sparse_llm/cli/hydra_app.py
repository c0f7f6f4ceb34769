"""Runs a command through Hydra, which gives it `--multirun`, launchers and `--cfg job`."""

import contextlib
import logging
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NoReturn, TypeVar

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from sparse_llm.cli.failure import fail, leave_process_group, show_traceback
from sparse_llm.config.compose import Command, config_folder, explained_errors, register_schema, typed
from sparse_llm.distributed.slurm import adopt_srun
from sparse_llm.errors import ConfigError, RankFailure, SparseLlmError

T = TypeVar("T")


class JobFailed(Exception):
    """Hydra goes on to a sweep's other jobs, and at the end raises the first of these."""


def run_with_hydra(name: str, schema: type[T], job: Callable[[T, Command], object], argv: Sequence[str]) -> None:
    """Calls `job` with its config and its command, once, or under `--multirun` once for each point of the sweep.

    What it returns is the objective of a searching sweeper.
    """

    def task(composed: DictConfig) -> object:
        _show_our_logs()
        overrides = HydraConfig.get().overrides
        searchpath = [override for override in overrides.hydra if override.startswith("hydra.searchpath=")]
        try:
            _refuse_the_ignored(command)
            return job(typed(schema, composed), replace(command, overrides=(*searchpath, *overrides.task)))
        except SparseLlmError as error:
            _end_job(error, are_ranks_in_step=not isinstance(error, RankFailure))
        except Exception as error:
            if not in_sweep() and not _has_other_ranks():
                raise
            traceback.print_exc()  # now: Hydra would keep it until the sweep has ended
            _end_job(f"{type(error).__name__}: {error}", are_ranks_in_step=False)

    adopt_srun()
    register_schema(name, schema)
    try:
        command = Command.parse(argv, name)
        with explained_errors(schema), _hydra_arguments([*command.options(), *command.overrides]):
            hydra.main(str(config_folder()), name, version_base="1.3")(task)()
    except ConfigError as error:
        fail(error)
    except JobFailed as error:
        leave_process_group()
        fail(f"The sweep has ended, and the same command would retry the jobs that failed. The first: {error}")
    leave_process_group()


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def _refuse_the_ignored(command: Command) -> None:
    if in_sweep():
        if command.names("hydra.sweep.dir") and command.names("run.dir"):
            raise ConfigError("run.dir would be ignored beside hydra.sweep.dir; leave one of them out.")
    elif ignored := [word for word in command.overrides if re.match(r"\+*hydra[./](sweep|launcher)", word)]:
        raise ConfigError(f"{ignored[0]} has no effect on a single run; add --multirun, or leave it out.")


def _has_other_ranks() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def _end_job(cause: object, are_ranks_in_step: bool) -> NoReturn:
    """In a sweep it ends only this job, unless other ranks may still be in it."""
    if not are_ranks_in_step and _has_other_ranks():
        fail(cause, at_once=True)
    if not in_sweep():
        leave_process_group()
        fail(cause)
    message = f"Job {int(HydraConfig.get().job.num) + 1} failed. {' '.join(str(cause).splitlines())}"
    if int(os.environ.get("RANK", 0)) == 0:
        show_traceback()
        print(message, file=sys.stderr, flush=True)
    raise JobFailed(message)


@contextlib.contextmanager
def _hydra_arguments(arguments: list[str]) -> Iterator[None]:
    previous, sys.argv = sys.argv, [sys.argv[0], *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors and does not print them
    try:
        yield
    finally:
        sys.argv = previous


def _show_our_logs() -> None:
    logger = logging.getLogger("sparse_llm")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.INFO if int(os.environ.get("RANK", 0)) == 0 else logging.WARNING)
