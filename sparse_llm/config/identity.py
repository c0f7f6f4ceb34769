"""Which settings make a run the run that it is, and the default folder that is named after them."""

import hashlib
import json
from collections.abc import Collection, Mapping
from typing import Any

from sparse_llm.config.schema import Config
from sparse_llm.settings import defaults_of, flatten, settings_in
from sparse_llm.storage.run_folder import RunFolder

# The first release hashed these keys even at their defaults, and its folders must keep their names. This is closed:
# every other key enters a name only when it differs from its default, so a new key renames nothing.
_ALWAYS_HASHED = {
    "model": "gated activation tie_embeddings rope_theta norm_eps init_std",
    "data": "name validation_documents split revision text_column text_unit csv_quotes vocab_size lanes",
    "train": "steps seq_len batch_size seed mask_documents lr final_lr warmup_steps beta1 beta2 eps weight_decay "
    "clip_norm dtype",
    "sparsity": "l1 l1_scale warmup_start warmup_steps reinit",
}


def stored_settings(folder: RunFolder) -> dict[str, Any]:
    """By dotted key. A key that is newer than the run has its default, which must be the behaviour before the key."""
    stored = folder.read_settings()
    expanded = {key.rpartition(".")[0] for key in stored}  # such as model.rope_scaling, which holds a mapping
    return {key: value for key, value in defaults_of(Config).items() if key not in expanded} | stored


def defining_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those that determine what a run computes, by dotted key. A resume must leave them as they are."""
    free = tuple(f"{key}." for key, setting in settings_in(Config).items() if setting.may_change)
    return {key: value for key, value in flatten(settings).items() if not f"{key}.".startswith(free)}


def changed_settings(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The defining settings that differ, each with both values."""
    old, new = defining_settings(before), defining_settings(after)
    return {key: (old.get(key), new.get(key)) for key in sorted({*old, *new}) if old.get(key) != new.get(key)}


def folder_name(config: Config, only: Collection[str] = ()) -> str:
    """From the settings, never the clock: all ranks, and the same command tomorrow, arrive at the same folder.

    `only` has the keys that count, for a branch whose other settings will be its parent's.
    """
    always = {f"{section}.{name}" for section, names in _ALWAYS_HASHED.items() for name in names.split()}
    defaults = defaults_of(Config)
    hashed = {
        key: value
        for key, value in defining_settings(config.as_dict()).items()
        if (".".join(key.split(".")[:2]) in only if only else key in always or value != defaults.get(key))
    }
    digest = hashlib.sha256(json.dumps([hashed, config.kernels.backend], sort_keys=True).encode()).hexdigest()
    return f"{config.run.name}-{digest[:8]}"


def run_folder(config: Config) -> RunFolder:
    return RunFolder(config.run.dir or f"runs/{folder_name(config)}")
