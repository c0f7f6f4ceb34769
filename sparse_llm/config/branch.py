"""`train.branch_from`: which settings a branch takes from its parent, and which it may change."""

import hashlib
import json
from dataclasses import replace
from typing import Any, NamedTuple

from sparse_llm.config.compose import Command
from sparse_llm.config.identity import changed_settings, defining_settings, run_folder, stored_settings
from sparse_llm.config.schema import Config
from sparse_llm.errors import ConfigError
from sparse_llm.model.config import ModelError
from sparse_llm.settings import as_override, flatten, parse, setting_of, settings_in
from sparse_llm.storage.run_folder import RunFolder

_MAY_DIFFER = (
    *("sparsity.", "data.stages.", "train.branch_from.", "train.steps.", "train.tokens_per_parameter."),
    *(f"train.{key}." for key in ("lr", "final_lr", "warmup_steps", "schedule", "decay_steps", "batch_size")),
    *(f"train.{key}." for key in ("weight_decay", "clip_norm", "beta1", "beta2", "eps")),
)
_NEVER_INHERITED = ("run.", "wandb.mode", "train.branch_from", "train.dry_run", "train.plan_gpu")


class Trunk(NamedTuple):
    """The steps that a branch shares with its parent. It is stored in the branch's run.json."""

    step: int
    tokens: int
    digest: str  # equal for trunks that differ only in their seed


def find_trunk(config: Config) -> tuple[RunFolder, Trunk]:
    """With the run whose settings the branch goes on from: its parent, or itself once it has begun."""
    folder = run_folder(config)
    if folder.exists() and folder.has_begun():  # the parent may be gone
        return folder, Trunk(**folder.read_identity().get("trunk", {"step": 0, "tokens": 0, "digest": ""}))
    return read_trunk(str(config.train.branch_from))


def read_trunk(name: str) -> tuple[RunFolder, Trunk]:
    from sparse_llm.storage.checkpoint_format import read_state, tokens_in  # which load torch
    from sparse_llm.storage.location import locate

    if not RunFolder(name).path.is_dir():
        steps = RunFolder(RunFolder(name).path.parent.parent).saved_steps()
        kept = f"; its run has kept the steps {', '.join(map(str, steps))}" if steps else ""
        raise ConfigError(f"train.branch_from={name} does not exist{kept}; name a RUN/checkpoints/step-N.")
    try:
        found = locate(name, weights=False)
        if found.run is None or not found.is_checkpoint or RunFolder(name).exists():
            newest = found.run.saved_checkpoints()[-1:] if found.run else []
            way_out = f"name one, such as {newest[0]}" if newest else "use train.init_from for weights alone"
            raise ConfigError(f"train.branch_from={name} is not the checkpoint of a run's step; {way_out}.")
        saved, settings = read_state(found.weights), stored_settings(found.run)
    except (ModelError, OSError, ValueError) as error:
        raise ConfigError(f"train.branch_from={name} cannot be read; name another checkpoint. {error}") from error
    own = {key: value for key, value in defining_settings(settings).items() if key != "train.seed"}
    own["train.branch_from"] = found.run.read_identity().get("trunk")
    digest = hashlib.sha256(json.dumps(own, sort_keys=True).encode()).hexdigest()[:8]
    tokens = tokens_in(saved, settings["train.batch_size"] * settings["train.seq_len"])
    return found.run, Trunk(saved["step"], tokens, digest)


def inherits(command: Command, config: Config) -> bool:
    """A recipe states every setting. A branch without one has its parent's."""
    return config.train.branch_from is not None and not command.names("recipe") and command.config_name == "train"


def with_parents_settings(config: Config, stored: dict[str, Any], given: set[str]) -> Config:
    values = config.as_dict()
    for key in settings_in(Config).keys() - given:
        if not key.startswith(_NEVER_INHERITED):
            section, _, name = key.rpartition(".")
            (values[section] if section else values)[name] = setting_of(stored, key)
    config = parse(Config, values)
    if given & {"train.steps", "train.batch_size"} and "train.tokens_per_parameter" not in given:
        config = replace(config, train=replace(config.train, tokens_per_parameter=None))
    return config


def check_branch(config: Config, stored: dict[str, Any], trunk: Trunk) -> None:
    """Against the parent's settings. Its data is checked by content, once the branch opens it."""
    refused = {
        key: before
        for key, (before, _) in changed_settings(stored, config.as_dict()).items()
        if not f"{key}.".startswith(_MAY_DIFFER) and key not in ("data.files", "data.validation_files", "data.mix")
    }
    if refused:
        same = " ".join(f"{key}={as_override(value)}" for key, value in flatten(refused).items())
        raise ConfigError(
            f"A branch cannot change {', '.join(refused)}; start from the weights alone with train.init_from, or keep "
            f"the parent's {same}"
        )
    if config.train.steps <= trunk.step:
        raise ConfigError(
            f"train.steps={config.train.steps} counts the parent's {trunk.step} steps too, so this branch has none to "
            f"take; use train.steps={2 * trunk.step}, or any number above {trunk.step}."
        )
