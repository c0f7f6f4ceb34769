"""Our model in transformers' terms, and back: stock Llama, or Arcee (Llama without the gate)."""

import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

from sparse_llm.model.config import ModelConfig, ModelError
from sparse_llm.storage.weights import WHOLE, Weight

KINDS = ("llama", "arcee")
_TOP_NAMES = {"embedding": "model.embed_tokens.weight", "norm.weight": "model.norm.weight", "head": "lm_head.weight"}
_BLOCK_NAMES = {
    "attention_norm.weight": "input_layernorm.weight",
    "mlp_norm.weight": "post_attention_layernorm.weight",
    **{f"attention.{part}_proj.weight": f"self_attn.{part}_proj.weight" for part in "qkvo"},
    **{f"mlp.{part}": f"mlp.{part}_proj.weight" for part in ("gate", "up", "down")},
}


def stock_name(name: str) -> str:
    if name in _TOP_NAMES:
        return _TOP_NAMES[name]
    _, layer, rest = name.split(".", 2)
    return f"model.layers.{layer}.{_BLOCK_NAMES[rest]}"


def _swap_layout(name: str, weight: Weight) -> Weight:
    return weight.transposed() if name.endswith("mlp.down") else weight


def as_stock(ours: Mapping[str, Weight]) -> dict[str, Weight]:
    return {stock_name(name): _swap_layout(name, weight) for name, weight in ours.items()}


def as_ours(stock: Mapping[str, Weight], names: Iterable[str]) -> Iterator[tuple[str, Tensor]]:
    """The weights that we call `names`, one at a time."""
    return ((name, _swap_layout(name, stock[stock_name(name)]).read()) for name in names)


def stock_config(config: ModelConfig, context: int, eos_id: int | None) -> dict[str, Any]:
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
        "max_position_embeddings": context,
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


def write_model(folder: Path, config: ModelConfig, weights: Mapping[str, Tensor], context: int, eos_id: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.json").write_text(json.dumps(stock_config(config, context, eos_id), indent=2) + "\n")
    stock = as_stock({name: Weight(tuple(weight.shape), weight.contiguous) for name, weight in weights.items()})
    try:
        save_file({key: weight.read() for key, weight in stock.items()}, folder / WHOLE, metadata={"format": "pt"})
        shutil.copymode(folder / "config.json", folder / WHOLE)  # safetensors ignores the umask
    except SafetensorError as error:
        raise ModelError(f"Cannot write the model to {folder}: {error}. Free some space and run again.") from error


def our_config(stock: Any, source: Path) -> ModelConfig:
    """The shape of a stock model, from its config. Refuses one that ours cannot compute."""
    if stock.model_type not in KINDS:
        raise ModelError(f"{source} holds a {stock.model_type!r} model; use a Llama or Arcee model.")
    config = ModelConfig(
        layers=stock.num_hidden_layers,
        hidden_size=stock.hidden_size,
        heads=stock.num_attention_heads,
        kv_heads=stock.num_key_value_heads,
        intermediate_size=stock.intermediate_size,
        vocab_size=stock.vocab_size,
        gated=stock.model_type == "llama",
        activation=stock.hidden_act,
        tie_embeddings=stock.tie_word_embeddings,
        rope_theta=float(stock.rope_parameters["rope_theta"]),
        norm_eps=stock.rms_norm_eps,
    )
    unsupported = {
        "biases": stock.attention_bias or stock.mlp_bias,
        "scaled RoPE": stock.rope_parameters["rope_type"] != "default",
        "RoPE on a part of each head": stock.rope_parameters.get("partial_rotary_factor", 1) != 1,
        "a head size of its own": stock.head_dim != config.head_size,
    }
    for feature, present in unsupported.items():
        if present:
            raise ModelError(f"{source} has {feature}, which our model lacks; use a plain Llama-style model.")
    return config
