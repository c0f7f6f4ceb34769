"""To and from transformers' format: stock Llama, or Arcee (Llama without the gate). Safetensors only."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from sparse_llm.model.config import ModelConfig, ModelError

_TOP_NAMES = {"embedding": "model.embed_tokens.weight", "norm.weight": "model.norm.weight", "head": "lm_head.weight"}
_BLOCK_NAMES = {
    "attention_norm.weight": "input_layernorm.weight",
    "mlp_norm.weight": "post_attention_layernorm.weight",
    **{f"attention.{part}_proj.weight": f"self_attn.{part}_proj.weight" for part in "qkvo"},
    **{f"mlp.{part}": f"mlp.{part}_proj.weight" for part in ("gate", "up", "down")},
}


def _stock_name(name: str) -> str:
    if name in _TOP_NAMES:
        return _TOP_NAMES[name]
    _, layer, rest = name.split(".", 2)
    return f"model.layers.{layer}.{_BLOCK_NAMES[rest]}"


def _swap_layout(name: str, weight: Tensor) -> Tensor:
    return weight.T if name.endswith("mlp.down") else weight


def stock_config(config: ModelConfig, seq_len: int, eos_id: int) -> dict[str, Any]:
    """The contents of config.json. Every field is set, because the two stock classes have different defaults."""
    return {
        "architectures": ["LlamaForCausalLM" if config.gated else "ArceeForCausalLM"],
        "model_type": "llama" if config.gated else "arcee",
        "dtype": "float32",
        "vocab_size": config.vocab_size,
        "hidden_size": config.hidden_size,
        "intermediate_size": config.neurons,
        "num_hidden_layers": config.layers,
        "num_attention_heads": config.heads,
        "num_key_value_heads": config.key_value_heads,
        "head_dim": config.head_size,
        "hidden_act": config.activation,
        "max_position_embeddings": seq_len,
        "initializer_range": config.init_std,
        "rms_norm_eps": config.norm_eps,
        "rope_parameters": {"rope_type": "default", "rope_theta": config.rope_theta},
        "rope_theta": config.rope_theta,  # where transformers 4 looks for it
        "tie_word_embeddings": config.tie_embeddings,
        "attention_bias": False,
        "attention_dropout": 0.0,
        "mlp_bias": False,
        "use_cache": True,
        "bos_token_id": None,
        "pad_token_id": None,
        "eos_token_id": eos_id,
    }


def write_model(folder: Path, config: ModelConfig, weights: Mapping[str, Tensor], seq_len: int, eos_id: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.json").write_text(json.dumps(stock_config(config, seq_len, eos_id), indent=2) + "\n")
    stock = {_stock_name(name): _swap_layout(name, weight).contiguous() for name, weight in weights.items()}
    try:
        save_file(stock, folder / "model.safetensors", metadata={"format": "pt"})
    except SafetensorError as error:
        raise ModelError(f"Cannot write the model to {folder}: {error}. Free some space and run again.") from error


def read_config(folder: Path) -> ModelConfig:
    """The shape of a Llama-style model. Refuses one that ours cannot compute."""
    path = folder / "config.json"
    try:
        stock = json.loads(path.read_text(encoding="utf-8"))
        if stock.get("model_type") not in ("llama", "arcee"):
            raise ModelError(f"{path} describes a {stock.get('model_type')!r} model; use a Llama or Arcee model.")
        gated = stock["model_type"] == "llama"
        rope = stock.get("rope_parameters") or stock.get("rope_scaling") or {}
        config = ModelConfig(
            layers=stock["num_hidden_layers"],
            hidden_size=stock["hidden_size"],
            heads=stock["num_attention_heads"],
            kv_heads=stock.get("num_key_value_heads"),
            intermediate_size=stock["intermediate_size"],
            vocab_size=stock["vocab_size"],
            gated=gated,
            activation=stock.get("hidden_act", "silu" if gated else "relu2"),
            tie_embeddings=stock.get("tie_word_embeddings", False),
            rope_theta=float(rope.get("rope_theta", stock.get("rope_theta", 10_000))),
            norm_eps=stock.get("rms_norm_eps", 1e-6 if gated else 1e-5),
        )
    except (OSError, ValueError, KeyError) as error:
        raise ModelError(
            f"{path} is not a model's config ({error!r}); give a folder in transformers format."
        ) from error
    unsupported = {
        "biases": stock.get("attention_bias") or stock.get("mlp_bias"),
        "scaled RoPE": rope.get("rope_type", rope.get("type", "default")) != "default",
        "a head size of its own": stock.get("head_dim") not in (None, config.head_size),
        "quantised weights": stock.get("quantization_config"),
    }
    for feature, present in unsupported.items():
        if present:
            raise ModelError(f"{folder} has {feature}, which our model lacks; use a plain Llama-style model.")
    return config


def read_weights(folder: Path, names: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
    """The weights that we call `names`, one at a time, in our layout."""
    try:
        index = folder / "model.safetensors.index.json"
        shards = set(json.loads(index.read_text())["weight_map"].values()) if index.exists() else {"model.safetensors"}
        files = [safe_open(folder / shard, framework="pt") for shard in sorted(shards)]
    except (OSError, ValueError, KeyError, SafetensorError) as error:
        raise ModelError(
            f"Cannot read the weights in {folder} ({error}); they must be whole safetensors files, as pickles are "
            f"never loaded."
        ) from error
    holders = {key: file for file in files for key in file.keys()}  # noqa: SIM118 (not a dict)
    for name in names:
        key = _stock_name(name)
        if key not in holders:
            raise ModelError(f"{folder} lacks the weight {key}; use a complete model.")
        yield name, _swap_layout(name, holders[key].get_tensor(key))
