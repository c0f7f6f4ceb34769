"""Runs a command through Hydra. `DictConfig` stops here, and so do Hydra's tracebacks."""

import argparse
import contextlib
import logging
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn, TypeVar

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import sparse_llm
from sparse_llm.cli.failure import fail, leave_process_group
from sparse_llm.cli.typed import ConfigError, all_keys, typed, unknown_key
from sparse_llm.storage.run_folder import flatten

T = TypeVar("T")


class JobFailed(Exception):
    """Hydra goes on to a sweep's other jobs, and at the end raises the first of these."""


def config_folder() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    package = Path(sparse_llm.__file__).resolve().parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def run_with_hydra(config_name: str, schema: type[T], job: Callable[[T], None], argv: Sequence[str]) -> None:
    """Calls `job` with the composed config, once, or under `--multirun` once for each point of the sweep."""

    def task(composed: DictConfig) -> None:
        _show_our_logs()
        try:
            config = typed(schema, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
        except (ConfigError, OmegaConfBaseException) as error:
            end_job(_explain(error, schema))
        try:
            job(config)
        except Exception as error:
            if isinstance(error, JobFailed) or not in_sweep():
                raise
            traceback.print_exc()  # Hydra would keep it until the sweep has ended
            cause = f"{type(error).__name__}: {error}"
            if int(os.environ.get("WORLD_SIZE", 1)) > 1:  # the other ranks may still be in this job
                fail(cause)
            end_job(cause)

    OmegaConf.register_new_resolver("sweep_folder", _sweep_folder, replace=True)
    OmegaConf.register_new_resolver("decay_share", _decay_share, replace=True)
    try:
        _refuse_shadowed_files(argv)
        with _hydra_arguments([quoted_if_need_be(argument) for argument in argv]):
            hydra.main(str(config_folder()), config_name, version_base="1.3")(task)()
    except (ConfigError, HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        fail(_explain(error, schema))
    except JobFailed as error:
        leave_process_group()
        fail(f"The sweep has ended, and the same command would retry the jobs that failed. The first: {error}")
    leave_process_group()


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def given_keys() -> set[str]:
    """The keys, as section.name, that this job's command line or a config file of the user's own sets."""
    job, loader = HydraConfig.get(), GlobalHydra.instance().config_loader()
    overrides = OverridesParser.create().parse_overrides(list(job.overrides.task))
    keys = set(flatten({override.key_or_group: override.value() for override in overrides}))
    if any(override.key_or_group == "model" and isinstance(override.value(), str) for override in overrides):
        keys |= {"model.layers", "model.hidden_size", "model.heads"}  # a size was chosen by name
    for entry in loader.compute_defaults_list(job.job.config_name, list(job.overrides.task), RunMode.RUN).defaults:
        file = loader.repository.load_config(entry.config_path)  # type: ignore[attr-defined]
        if file and file.path != f"file://{config_folder()}" and not entry.package.startswith("hydra"):
            content = OmegaConf.to_container(file.config)
            keys |= set(flatten({entry.package: content} if entry.package else content))  # type: ignore[arg-type]
    return {".".join(key.split(".")[:2]) for key in keys}


def end_job(cause: object) -> NoReturn:
    """For a failure that all ranks have. In a sweep it ends only this job."""
    if not in_sweep():
        leave_process_group()
        fail(cause)
    message = f"Job {int(HydraConfig.get().job.num) + 1} failed. {' '.join(str(cause).splitlines())}"
    if int(os.environ.get("RANK", 0)) == 0:
        print(message, file=sys.stderr, flush=True)
    raise JobFailed(message)


def _sweep_folder(run_dir: object) -> str:
    return os.path.expanduser(str(run_dir or "runs/sweep"))


def _decay_share(share: float, *, _parent_: DictConfig) -> int | None:
    """For `train.decay_steps`. Steps that are not a number are refused under their own name."""
    steps = _parent_.steps
    return round(share * steps) if _parent_.schedule == "wsd" and isinstance(steps, int | float) else None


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


def quoted_if_need_be(argument: str) -> str:
    """Hydra's grammar refuses a bare path with brackets, accents or `=` in it. There is no other way to read one."""
    key, equals, value = argument.partition("=")
    if argument.startswith("-") or not equals or value.startswith(("[", "{", "'", '"')):
        return argument
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return f"{key}={QuotedString(value, Quote.single).with_quotes()}"
    return argument


def _config_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", type=Path)
    parser.add_argument("--config-path", "-cp")
    parser.add_argument("--config-name", "-cn")
    return parser.parse_known_args([a for a in argv if a != "-c"])[0]


def config_options(argv: Sequence[str]) -> list[str]:
    """Those that say where the configs are."""
    return [f"--{name.replace('_', '-')}={value}" for name, value in vars(_config_arguments(argv)).items() if value]


def _refuse_shadowed_files(argv: Sequence[str]) -> None:
    """Hydra would take our file over the user's of the same name, and say nothing."""
    folder = _config_arguments(argv).config_dir
    for ours in config_folder().rglob("*.yaml") if folder else []:
        theirs = folder / ours.relative_to(config_folder())
        if theirs.is_file() and theirs.read_bytes() != ours.read_bytes():
            raise ConfigError(f"{theirs} has the name of a built-in config, which Hydra would use instead; rename it.")


def _explain(error: Exception, schema: type) -> str:
    text = str(error)
    first_line = text.partition("\n")[0].rstrip(".")
    if isinstance(error, ConfigError):
        return text
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={choice} does not exist; use one of {', '.join(error.options)}."
    if (match := re.match(r"Could not override '([^']+)'", text)) and not match[1].startswith("hydra"):
        groups = [path.name for path in config_folder().iterdir() if path.is_dir()]
        return str(unknown_key(match[1], [*all_keys(schema), *groups]))
    if isinstance(error, yaml.YAMLError):
        return f"A config file is not valid YAML: {' '.join(text.split())}"
    if text.startswith("Ambiguous value"):
        return f"{first_line}; write a list as key=[a,b], put text in quotes, or add --multirun to sweep."
    if key := getattr(error, "full_key", None):
        return f"{key}: {first_line}; correct it, or write a literal ${{ as \\${{."
    where = f"Cannot read {override!r}: " if (override := getattr(error, "override", None)) else ""
    return f"{where}{first_line}; settings are written key=value, and --help has examples."
