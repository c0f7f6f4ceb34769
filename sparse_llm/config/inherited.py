"""`train.inherit`: a fine-tuning run takes its method from its source, unless the user sets a key."""

from dataclasses import replace
from typing import Any

from sparse_llm.config.identity import stored_settings
from sparse_llm.config.schema import Config
from sparse_llm.settings import setting_of
from sparse_llm.sparsity.activations import find_activation
from sparse_llm.storage.source_model import SourceModel

_AS_STORED = (
    "train.optimizer",
    "train.optimizer_args",
    *(
        f"sparsity.{key}"
        for key in ("l1_scale", "penalty", "penalty_args", "balance", "weight_by_norm", "layer_weights")
    ),
)
KEYS = (
    *_AS_STORED,
    "model.activation",
    "model.activation_args",
    "train.seq_len",
    "train.lr",
    "sparsity.l1",
    "sparsity.target",
    "sparsity.target_steps",
)
_LR_FRACTION = 0.1


def inherited_settings(source: SourceModel, config: Config, given: set[str]) -> dict[str, Any]:
    """By dotted key. Weights without a run tell only their activation and their context."""
    found, activation = source.found, source.shape.activation
    limits = (config.train.seq_len, source.window, source.context > 1 and source.context)
    settings: dict[str, Any] = {"model.activation": activation, "train.seq_len": min(filter(None, limits))}
    settings["model.activation_args"] = source.shape.activation_args
    if find_activation(activation).kernel is None:
        settings["sparsity.l1"] = 0.0
    if found.run is None:
        return settings
    stored = stored_settings(found.run)
    # A run that was itself fine-tuned has a low learning rate already.
    settings["train.lr"] = stored["train.lr"] * (1 if stored["train.inherit"] else _LR_FRACTION)
    settings |= {key: setting_of(stored, key) for key in _AS_STORED}
    last = found.run.last_metrics(found.step)
    settings["sparsity.l1"] = last.get("sparsity/l1", stored["sparsity.l1"])
    if per_layer := [value for key, value in last.items() if key.startswith("layer_l1/") and settings["sparsity.l1"]]:
        settings["sparsity.layer_weights"] = [value / settings["sparsity.l1"] for value in per_layer]
    # New text activates other neurons, so the coefficient alone would not keep the activity.
    is_steered = not given & {"sparsity.l1", "sparsity.target", "sparsity.l1_scale", "model.activation"}
    if is_steered and settings["sparsity.l1"] and 0 < (active := last.get("sparsity/active_fraction") or 0) < 1:
        settings |= {"sparsity.target": active, "sparsity.target_steps": 1}
    return settings


def with_settings(config: Config, settings: dict[str, Any], given: set[str]) -> Config:
    for key in settings.keys() - given - {f"{key}_args" for key in given}:  # another plug-in takes other keywords
        section, _, name = key.partition(".")
        config = replace(config, **{section: replace(getattr(config, section), **{name: settings[key]})})
    return config
