"""Converts between our model and transformers' Llama, Mistral, Qwen2, Qwen3 and Arcee (Llama without the gate)."""

import json
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

from sparse_llm.model.config import EDITED, ROPE_SCALINGS, ModelConfig, ModelError
from sparse_llm.sparsity.activations import split_hidden_act
from sparse_llm.storage.weights import SINGLE_FILE, Identity, Weight, lazily

KINDS = {"llama": "Llama", "mistral": "Mistral", "qwen2": "Qwen2", "qwen3": "Qwen3", "arcee": "Arcee"}
GENERATION = "generation_config.json"
GATE = "mlp.gate_proj.weight"
_STOCK = Identity()
_TOKEN_FIELDS = ("bos_token_id", "eos_token_id", "pad_token_id")
_BIAS_FIELDS = ("attention_bias", "mlp_bias")
_WINDOW_FIELDS = ("sliding_window", "use_sliding_window", "max_window_layers", "layer_types")
_TOP_NAMES = {"embedding": "model.embed_tokens.weight", "norm.weight": "model.norm.weight", "head": "lm_head.weight"}
_BLOCK_NAMES = {
    "attention_norm.weight": "input_layernorm.weight",
    "mlp_norm.weight": "post_attention_layernorm.weight",
    **{f"attention.{part}_proj.weight": f"self_attn.{part}_proj.weight" for part in "qkvo"},
    **{f"attention.{part}_proj.bias": f"self_attn.{part}_proj.bias" for part in "qkv"},
    **{f"attention.{part}_norm.weight": f"self_attn.{part}_norm.weight" for part in "qk"},
    **{f"mlp.{part}": f"mlp.{part}_proj.weight" for part in ("gate", "up", "down")},
}


class NoStockName(ModelError):
    """A weight that an edit has added."""


@dataclass(frozen=True)
class SourceMetadata:
    """What the export inherits from a source model besides its shape and weights. Training does not use it."""

    config: dict[str, Any] = field(default_factory=dict)  # fields of config.json: family, window and token ids
    generation: dict[str, Any] | None = None  # generation_config.json

    def with_tokens(self, tokenizer: Any, turn_ends: Sequence[int] = ()) -> "SourceMetadata":
        """Fills in the token ids that the source lacks.

        The tokenizer's EOS is always a stop id, because training ends documents with it, and so are the `turn_ends`.
        """

        def filled(fields: dict[str, Any]) -> dict[str, Any]:
            ids = {key: getattr(tokenizer, key) if fields.get(key) is None else fields[key] for key in _TOKEN_FIELDS}
            stops = ids["eos_token_id"] if isinstance(ids["eos_token_id"], list) else [ids["eos_token_id"]]
            if missing := [stop for stop in dict.fromkeys([tokenizer.eos_token_id, *turn_ends]) if stop not in stops]:
                ids["eos_token_id"] = [*stops, *missing]
            return fields | ids

        tokens = {key: self.config[key] for key in _TOKEN_FIELDS if key in self.config}
        return SourceMetadata(filled(self.config), self.generation and filled(tokens | self.generation))


def source_metadata_of(stock: Any, generation: dict[str, Any] | None) -> SourceMetadata:
    keys = (
        *["model_type"] * (stock.model_type != EDITED),
        *_TOKEN_FIELDS,
        *(_WINDOW_FIELDS if sliding_window(stock) else ()),
    )
    return SourceMetadata({key: getattr(stock, key) for key in keys if hasattr(stock, key)}, generation)


def sliding_window(stock: Any) -> int | None:
    slides = stock.model_type.startswith("qwen") and "sliding_attention" in stock.layer_types
    return stock.sliding_window if slides or stock.model_type == "mistral" else None


def stock_name(name: str) -> str:
    if name in _TOP_NAMES:
        return _TOP_NAMES[name]
    if match := re.fullmatch(r"blocks\.([0-9]+)\.(.+)", name):
        layer, rest = match.groups()
        if rest in _BLOCK_NAMES or rest.startswith("mlp.activation."):
            return f"model.layers.{layer}.{_BLOCK_NAMES.get(rest) or rest.replace('.activation.', '.act_fn.', 1)}"
    raise NoStockName(f"no stock class has its weight {name}")


def _swap_layout(name: str, weight: Weight) -> Weight:
    return weight.transposed() if name.endswith("mlp.down") else weight


def as_stock(ours: Mapping[str, Weight]) -> dict[str, Weight]:
    """A stock class has a row of the gate for each neuron, so a shared one is repeated."""
    stock = {stock_name(name): _swap_layout(name, weight) for name, weight in ours.items()}
    for gate in (key for key in stock if key.endswith(GATE)):
        stock[gate] = stock[gate].with_rows(stock[gate.replace("gate_proj", "up_proj")].shape[0])
    return stock


def as_ours(stock: Mapping[str, Weight], names: Iterable[str], group: int = 1) -> Iterator[tuple[str, Tensor]]:
    """Reads the weights `names` (our names) in our layout, one at a time. `group` neurons share a row of the gate."""
    for name in names:
        weight = _swap_layout(name, stock[key := stock_name(name)])
        yield name, (weight.with_rows(weight.shape[0] // group) if key.endswith(GATE) else weight).read()


def _kind(config: ModelConfig) -> str:
    if config.qk_norm or config.qkv_bias:
        return "qwen3" if config.qk_norm else "qwen2"
    if not config.gated:
        return "arcee"
    return "mistral" if config.hidden_size % config.heads else "llama"  # Llama's config rejects such head counts


def stock_config(config: ModelConfig, context: int, metadata: SourceMetadata | None = None) -> dict[str, Any]:
    """The contents of config.json. Every field is set, because the stock classes have different defaults."""
    inherited = metadata.config if metadata else {}
    kind = inherited.get("model_type") or _kind(config)
    return {
        "architectures": [f"{KINDS[kind]}ForCausalLM"],
        "model_type": kind,
        "dtype": "float32",
        "vocab_size": config.vocab_size,
        "hidden_size": config.hidden_size,
        "intermediate_size": config.neurons,
        "num_hidden_layers": config.layers,
        "num_attention_heads": config.heads,
        "num_key_value_heads": config.key_value_heads,
        "head_dim": config.head_dim,
        "hidden_act": config.hidden_act,
        **({"gate_group": config.gate_group} if config.gate_group > 1 else {}),  # which transformers ignores
        "max_position_embeddings": context,
        "initializer_range": config.init_std,
        "rms_norm_eps": config.norm_eps,
        "rope_parameters": {"rope_type": "default", "rope_theta": config.rope_theta, **(config.rope_scaling or {})},
        # Where transformers 4 looks for them.
        "rope_theta": config.rope_theta,
        **({"rope_scaling": dict(config.rope_scaling)} if config.rope_scaling else {}),
        **({} if kind in ("llama", "arcee") else {"sliding_window": None}),
        "tie_word_embeddings": config.tie_embeddings,
        "attention_bias": False,
        "attention_dropout": 0.0,
        "mlp_bias": False,
        "use_cache": True,
        **dict.fromkeys(_TOKEN_FIELDS),
        **inherited,
    }


def edited_config(config: ModelConfig, context: int, metadata: SourceMetadata | None = None) -> dict[str, Any]:
    """The config.json of an edited model. Its `hidden_act` stops a stock class that is made to read it."""
    stock = stock_config(config, context, metadata)
    shared = ("vocab_size", "hidden_size", "num_hidden_layers", "max_position_embeddings", *_TOKEN_FIELDS)
    return {"model_type": EDITED, "hidden_act": EDITED, "shape": asdict(config)} | {key: stock[key] for key in shared}


def write_model(
    folder: Path,
    config: ModelConfig,
    weights: Mapping[str, Tensor],
    context: int,
    metadata: SourceMetadata | None = None,
    identity: Identity = _STOCK,
) -> None:
    """`weights` have our names, which an edited model keeps."""
    ours = lazily(weights.items(), Tensor.contiguous)
    stored = ours if identity.why_edited else as_stock(ours)
    fields = (edited_config if identity.why_edited else stock_config)(config, context, metadata)
    write_files(folder, fields, {key: weight.read() for key, weight in stored.items()}, metadata, identity.fingerprint)


def write_files(
    folder: Path,
    fields: dict[str, Any],
    weights: dict[str, Tensor],
    metadata: SourceMetadata | None,
    fingerprint: list[float] | None,
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    largest = max(weights.values(), key=Tensor.numel)
    fields = fields | {"dtype": str(largest.dtype).removeprefix("torch.")}
    header = {"format": "pt"} | ({"fingerprint": json.dumps(fingerprint)} if fingerprint else {})
    (folder / "config.json").write_text(json.dumps(fields, indent=2) + "\n")
    if metadata and metadata.generation:
        (folder / GENERATION).write_text(json.dumps(metadata.generation, indent=2) + "\n")
    try:
        save_file(weights, folder / SINGLE_FILE, metadata=header)
        shutil.copymode(folder / "config.json", folder / SINGLE_FILE)  # safetensors ignores the umask
    except SafetensorError as error:
        raise ModelError(f"Cannot write the model to {folder}: {error}. Free some space and run again.") from error


def write_tokenizer(tokenizer: Any, folder: Path) -> None:
    tokenizer.save_pretrained(folder)
    # transformers 4 does not know the class name that version 5 writes. This name loads in both.
    path = folder / "tokenizer_config.json"
    fields = json.loads(path.read_bytes()) | {"tokenizer_class": "PreTrainedTokenizerFast"}
    path.write_text(json.dumps(fields, indent=2) + "\n")


def our_config(stock: Any, source: Path) -> ModelConfig:
    """Our `ModelConfig` for a transformers config. Raises if our model lacks one of its features."""
    kind, advice = stock.model_type, "use a plain Llama, Mistral, Qwen2, Qwen3 or Arcee model"
    if kind == EDITED:
        return ModelConfig.from_stored(stock.shape)
    if kind not in KINDS:
        raise ModelError(f"{source} holds a {kind!r} model; {advice}.")
    rope = stock.rope_parameters
    scaling = rope.get("rope_type")
    unsupported = {
        # Classes without biases ignore these two fields.
        **{f"biases by {key}": hasattr(type(stock), key) and getattr(stock, key) for key in _BIAS_FIELDS},
        f"rope_scaling of the type {scaling!r}": scaling not in ("default", *ROPE_SCALINGS),
        "a partial_rotary_factor": rope.get("partial_rotary_factor", 1) != 1,
    }
    for feature, present in unsupported.items():
        if present:
            raise ModelError(f"{source} has {feature}, which our model lacks; {advice}.")
    head_size = getattr(stock, "head_dim", None)
    activation, activation_args = split_hidden_act(stock.hidden_act)
    return ModelConfig(
        layers=stock.num_hidden_layers,
        hidden_size=stock.hidden_size,
        heads=stock.num_attention_heads,
        kv_heads=stock.num_key_value_heads,
        intermediate_size=stock.intermediate_size,
        vocab_size=stock.vocab_size,
        gated=kind != "arcee",
        gate_group=getattr(stock, "gate_group", 1),
        activation=activation,
        activation_args=activation_args,
        tie_embeddings=stock.tie_word_embeddings,
        rope_theta=float(rope["rope_theta"]),
        norm_eps=stock.rms_norm_eps,
        head_size=None if head_size == stock.hidden_size / stock.num_attention_heads else head_size,
        qk_norm=kind == "qwen3",
        qkv_bias=kind == "qwen2",
        rope_scaling=None if scaling == "default" else {k: rope[k] for k in ("rope_type", *ROPE_SCALINGS[scaling])},
    )
