"""Under `train.init_from`, the settings that the user did not give are the source's."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from sparse_llm.config import inherited
from sparse_llm.config.identity import run_folder, stored_settings
from sparse_llm.config.schema import Config
from sparse_llm.distributed.launch import join
from sparse_llm.errors import ConfigError
from sparse_llm.model.config import ModelConfig
from sparse_llm.settings import as_override, setting_of
from sparse_llm.storage.source_model import ADJUSTABLE_KEYS, SourceModel, open_source

# The keys that the weights fix, each with the property that holds its resolved value.
_FIXED = {
    **{key: key for key in ("layers", "hidden_size", "heads", "gated", "gate_group", "qk_norm", "qkv_bias")},
    **{"kv_heads": "key_value_heads", "intermediate_size": "neurons", "head_size": "head_dim"},
}


def config_from_pretrained(config: Config, given: Collection[str]) -> Config:
    """`given` are the keys that the user set. Only rank 0 opens the source, and only until the run has begun."""
    config, train = config.in_folder(run_folder(config).path), config.train  # the name comes from the command alone
    if train.dry_run:
        return _from_source(config, given)
    world = join(train.device, train.timeout_minutes, train.expect_gpu)
    return world.run_on_rank0(lambda: _from_source(config, given))


def _from_source(config: Config, given: Collection[str]) -> Config:
    folder, train = run_folder(config), config.train
    if folder.exists() and folder.has_begun():
        return as_it_began(config, given, stored_settings(folder))
    source = open_source(str(train.init_from), weights=not train.dry_run)
    if train.inherit:
        config = inherited.with_settings(config, inherited.inherited_settings(source, config, set(given)), set(given))
        config.check_conflicts()
    model = _with_shape(config.model, source.shape, given)
    _refuse_the_impossible(model, source, config.train.seq_len)
    model.check()
    config.sparsity.check_layers(model.layers)
    if train.dry_run:  # which loads no tokenizer
        model = replace(model, vocab_size=model.vocab_size or source.shape.vocab_size)
    if source.tokenizer and "data.tokenizer" not in given:  # but came with `data=fineweb_edu` or a recipe
        config = replace(config, data=replace(config.data, tokenizer=None))
    return replace(config, model=model)


def _with_shape(model: ModelConfig, source: ModelConfig, given: Collection[str]) -> ModelConfig:
    # In order, since a null that is right for the source's sizes stays null.
    for key, meaning in (_FIXED | {key: key for key in ADJUSTABLE_KEYS}).items():
        if f"model.{key}" not in given and getattr(model, meaning) != getattr(source, meaning):
            value: Any = None if key == "vocab_size" else getattr(source, meaning)  # null lets a tokenizer add rows
            model = replace(model, **{key: value})
    return model


def as_it_began(config: Config, given: Collection[str], stored: dict[str, Any]) -> Config:
    """With what a run of these `stored` settings took from its source."""
    kept = {key: setting_of(stored, key) for key in inherited.KEYS} if config.train.inherit else {}
    config = inherited.with_settings(config, kept, set(given))
    stored = {**stored, "model.rope_scaling": setting_of(stored, "model.rope_scaling")}
    keys = [key for key in (*_FIXED, *ADJUSTABLE_KEYS) if f"model.{key}" in stored.keys() - given]
    data = config.data
    return replace(
        config,
        model=replace(config.model, **{key: stored[f"model.{key}"] for key in keys}),
        data=data if "data.tokenizer" in given else replace(data, tokenizer=stored.get("data.tokenizer")),
    )


def _refuse_the_impossible(model: ModelConfig, opened: SourceModel, seq_len: int) -> None:
    source = opened.shape
    wrong = {key: getattr(source, meaning) for key, meaning in _FIXED.items()}
    wrong = {key: value for key, value in wrong.items() if getattr(model, _FIXED[key]) != value}
    if model.tie_embeddings and not source.tie_embeddings:
        wrong["tie_embeddings"] = False
    if model.vocab_size is not None and model.vocab_size < (source.vocab_size or 0):
        wrong["vocab_size"] = source.vocab_size
    if wrong:
        right = " ".join(f"model.{key}={as_override(value)}" for key, value in wrong.items())
        raise ConfigError(
            f"The weights of train.init_from cannot take the given {', '.join(f'model.{key}' for key in wrong)}; "
            f"leave that out, which gives {right}"
        )
    if opened.window is not None and opened.window < seq_len:
        raise ConfigError(
            f"train.init_from has a sliding_window of {opened.window} tokens, and our attention would see all "
            f"{seq_len} of a row; use train.seq_len={opened.window}"
        )
