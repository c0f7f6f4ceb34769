"""The interpolations that our config files use, such as `${decay_share:0.6}`."""

import os
import re

from omegaconf import DictConfig, OmegaConf

from sparse_llm.errors import ConfigError


def register_resolvers() -> None:
    for resolver in (_sweep_folder, _decay_share, _if_target, _if_l1, _by_layers):
        OmegaConf.register_new_resolver(resolver.__name__.lstrip("_"), resolver, replace=True)


def check_run_dir(run_dir: object) -> None:
    if re.match(r"[a-z][a-z0-9+]+:/", str(run_dir), re.IGNORECASE):
        raise ConfigError(f"run.dir={run_dir} is a URL; name a folder on a disk, and copy its checkpoints from there.")


def _sweep_folder(run_dir: object) -> str:
    check_run_dir(run_dir)  # before Hydra makes it
    return os.path.expanduser(str(run_dir or "runs/sweep"))


def _decay_share(fraction: float, *, _parent_: DictConfig) -> int | None:
    """For `train.decay_steps`. Steps that are not a number are refused under their own name."""
    steps = _parent_.steps
    return round(fraction * steps) if _parent_.schedule == "wsd" and isinstance(steps, int | float) else None


def _if_target(value: object, otherwise: object, *, _parent_: DictConfig) -> object:
    """For the keys that need `sparsity.target`, so that one override switches a recipe's controller off."""
    return otherwise if _parent_.target is None else value


def _if_l1(target: float, *, _parent_: DictConfig) -> float | None:
    """For `sparsity.target`, so that `sparsity.l1=0` gives the baseline."""
    return target if _parent_.l1 else None


def _by_layers(value: float, power: float = 1, *, _root_: DictConfig) -> float:
    """`value` times `model.layers` to this power. A wrong number of layers is refused under its own name."""
    layers = _root_.model.layers
    if not isinstance(layers, int | float) or layers < 1:
        return value
    return value * layers if power == 1 else float(f"{value * layers**power:.2g}")
