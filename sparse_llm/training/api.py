"""`sparse_llm.train`. It imports torch only once the config has passed its checks, and not at all for a dry run."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sparse_llm.config.identity import run_folder
from sparse_llm.config.schema import Config
from sparse_llm.errors import ConfigError
from sparse_llm.settings import parse
from sparse_llm.training.estimates.dry_run import describe_run


@dataclass(frozen=True)
class RunResult:
    path: Path  # the run's folder
    metrics: list[dict[str, Any]] = field(repr=False)  # the rows of its metrics.jsonl, from step 1


def train(config: Config, on_step: Callable[[Any, dict[str, Any]], object] | None = None) -> RunResult:
    """Starts, resumes or extends the run that `config` describes. Under torchrun, call it on every rank.

    `on_step(model, metrics)` is called on every rank after each update. What rank 0 adds to `metrics` is logged.
    """
    if not isinstance(config, Config):
        raise ConfigError(f"train takes the result of sparse_llm.load_config, not a {type(config).__name__}.")
    config = parse(Config, config)  # `dataclasses.replace` checks nothing
    ranks = int(os.environ.get("WORLD_SIZE", 1))
    config.check(ranks)
    if config.train.dry_run:
        if int(os.environ.get("RANK", 0)) == 0:
            print(describe_run(config, ranks))
        return RunResult(run_folder(config).path, [])
    from sparse_llm.training.run import run

    return RunResult(*run(config, on_step))
