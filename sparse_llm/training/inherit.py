"""Under `train.init_from`, the settings that the user did not give are the source's."""

import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from sparse_llm.model.config import ModelConfig
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.config import Config
from sparse_llm.training.errors import RunError
from sparse_llm.training.init_from import Origin, find_origin

# The keys that the weights fix, each with the property that it comes to.
_FIXED = {
    **{key: key for key in ("layers", "hidden_size", "heads", "gated", "qk_norm", "qkv_bias")},
    **{"kv_heads": "key_value_heads", "intermediate_size": "neurons", "head_size": "head_dim"},
}
_FREE = ("rope_theta", "rope_scaling", "norm_eps", "tie_embeddings")


def inherit(config: Config, given: Collection[str], weights: bool = True) -> tuple[Config, Origin | None]:
    """The settings in effect, and the source if it was opened. A run that has begun no longer needs its source."""
    if (name := config.train.init_from) is None:
        return config, None
    folder = RunFolder(config.folder)
    config = replace(config, run=replace(config.run, dir=config.folder))  # whose name comes from the command alone
    if folder.exists() and folder.has_begun():
        return _as_it_began(config, given, folder.read_settings()), None
    origin = find_origin(name, weights)
    model = _with_shape(config.model, origin.shape, given)
    _refuse_the_impossible(model, origin, config.train.seq_len)
    model.check()
    if origin.tokenizer and "data.tokenizer" not in given:  # but came with `data=fineweb_edu` or a recipe
        config = replace(config, data=replace(config.data, tokenizer=None))
    return replace(config, model=model), origin


def describe_changes(origin: Origin, model: ModelConfig) -> str:
    """For the banner."""
    was = origin.shape
    changes = [f"{model.activation} in place of its {was.activation}"] * (model.activation != was.activation) + [
        f"model.{key}={_text(getattr(model, key))} in place of its {_text(getattr(was, key))}"
        for key in (*_FREE, "vocab_size")
        if getattr(model, key) != getattr(was, key)
    ]
    return f"Starting from {origin.found.weights}" + (f", with {' and '.join(changes)}" if changes else "")


def _with_shape(model: ModelConfig, source: ModelConfig, given: Collection[str]) -> ModelConfig:
    # In order, since a null that is right for the source's sizes stays null.
    for key, meaning in (_FIXED | {key: key for key in (*_FREE, "vocab_size")}).items():
        if f"model.{key}" not in given and getattr(model, meaning) != getattr(source, meaning):
            value: Any = None if key == "vocab_size" else getattr(source, meaning)  # null lets a tokenizer add rows
            model = replace(model, **{key: value})
    return model


def _as_it_began(config: Config, given: Collection[str], stored: dict[str, Any]) -> Config:
    prefix = "model.rope_scaling."
    scaling = {key.removeprefix(prefix): value for key, value in stored.items() if key.startswith(prefix)}
    stored = {"model.head_size": None, **stored, "model.rope_scaling": scaling or None}
    keys = [key for key in (*_FIXED, *_FREE, "vocab_size") if f"model.{key}" in stored.keys() - given]
    data = config.data
    return replace(
        config,
        model=replace(config.model, **{key: stored[f"model.{key}"] for key in keys}),
        data=data if "data.tokenizer" in given else replace(data, tokenizer=stored.get("data.tokenizer")),
    )


def _refuse_the_impossible(model: ModelConfig, origin: Origin, seq_len: int) -> None:
    source = origin.shape
    wrong = {key: getattr(source, meaning) for key, meaning in _FIXED.items()}
    wrong = {key: value for key, value in wrong.items() if getattr(model, _FIXED[key]) != value}
    if model.tie_embeddings and not source.tie_embeddings:
        wrong["tie_embeddings"] = False
    if model.vocab_size is not None and model.vocab_size < (source.vocab_size or 0):
        wrong["vocab_size"] = source.vocab_size
    if wrong:
        raise RunError(
            f"The weights of train.init_from cannot take the given {', '.join(f'model.{key}' for key in wrong)}; "
            f"leave that out, which gives {' '.join(f'model.{key}={_text(value)}' for key, value in wrong.items())}"
        )
    if origin.window is not None and origin.window < seq_len:
        raise RunError(
            f"train.init_from has a sliding_window of {origin.window} tokens, and our attention would see all "
            f"{seq_len} of a row; use train.seq_len={origin.window}"
        )


def _text(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))
