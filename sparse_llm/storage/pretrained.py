"""Reads a model's files as stock transformers would, or raises. It never loads a pickle or runs remote code."""

import contextlib
import json
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import torch
import transformers
from transformers import GenerationConfig, PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

from sparse_llm.data.tokenizer import open_tokenizer
from sparse_llm.errors import ConfigError, one_line
from sparse_llm.model.config import EDITED, ModelConfig, ModelError
from sparse_llm.model.initial import build
from sparse_llm.ops import bf16_is_fast
from sparse_llm.ops.gpu import unusable_gpu
from sparse_llm.seeding import CPU
from sparse_llm.sparsity.activations import build_activation, declare_to_transformers
from sparse_llm.storage import checkpoint_format, huggingface, paper_checkpoints
from sparse_llm.storage.download import VOCABULARIES, download
from sparse_llm.storage.fingerprint import agree, meta_model, own_fingerprint, stock_class, stock_fingerprint
from sparse_llm.storage.location import Location
from sparse_llm.storage.silu.scales import SiluScales
from sparse_llm.storage.weights import INDEX, SINGLE_FILE, Weight, open_safetensors, read_fingerprint
from sparse_llm.swap.edited import EditedConfig, EditedForCausalLM
from sparse_llm.swap.gate_groups import group_of

logger = logging.getLogger(__name__)

# Fields with which a config.json can make transformers fetch code, or open another file.
_UNTRUSTED = ("auto_map", "attn_implementation", "experts_implementation", "transformers_weights")
_EMBEDDING, _HEAD = "model.embed_tokens.weight", "lm_head.weight"


@dataclass(frozen=True)
class Stored:
    """A model whose tensors are read lazily. For the families that we train, they match the stock class exactly."""

    source: Path
    config: PreTrainedConfig
    weights: dict[str, Weight]  # under transformers' names, or for an edited model under ours
    fingerprint: list[float] | None = None

    @property
    def is_edited(self) -> bool:
        return self.config.model_type == EDITED

    def fingerprint_now(self, length: int, device: torch.device = CPU) -> list[float]:
        """As this code computes the model."""
        if self.is_edited:
            return own_fingerprint(huggingface.our_config(self.config, self.source), self.weights, length, device)
        return stock_fingerprint(self.config, self.weights, length, device)

    def verified(self, device: torch.device = CPU) -> "Stored":
        """Raises unless this code computes the model that was stored."""
        if not (self.is_edited or self.fingerprint):
            return self
        try:
            if self.fingerprint and agree(self.fingerprint_now(len(self.fingerprint), device), self.fingerprint):
                return self
            cause = "it gives other logits" if self.fingerprint else "its file has lost its fingerprint"
        except ModelError as error:
            cause = str(error)
        raise ModelError(
            f"{self.source} holds {'an edited model' if self.is_edited else 'a model'} that this code does not compute "
            f"({cause}); use the code and the plugins that trained it, whose commit is in its run's run.json."
        )


def read_config(found: Location) -> PreTrainedConfig:
    return config_of(_checkpoint_fields(found) if found.is_checkpoint else _read_fields(found.weights), found.weights)


def open_model(found: Location) -> Stored:
    source, config = found.weights, read_config(found)
    if found.is_checkpoint:
        weights = checkpoint_format.open_weights(source)
        weights = weights if config.model_type == EDITED else huggingface.as_stock(weights)
    elif _is_paper_checkpoint(source):
        weights = paper_checkpoints.paper_weights(open_safetensors(source), config, source)
    else:
        weights = open_safetensors(source)
        if scales := SiluScales.read(_read_fields(source), source):
            weights = scales.undo(weights, source)
    if config.model_type in huggingface.KINDS:
        weights = _match_weights_to_config(weights, config, source)
    state = checkpoint_format.read_state(source) if found.is_checkpoint else None
    fingerprint = checkpoint_format.identity_in(state).fingerprint if state else read_fingerprint(source)
    return Stored(source, config, weights, fingerprint)


def refuse_edited(found: Location, feature: str, way_out: str) -> None:
    if read_config(found).model_type == EDITED:
        raise ModelError(f"{found.weights} holds an edited model, and {feature} only for stock ones; {way_out}.")


def open_for_inference(found: Location, device: torch.device = CPU) -> Stored:
    """`open_model`, verified, and with the EOS id from the tokenizer if an older checkpoint does not store it."""
    stored = open_model(found).verified(device)
    if found.is_checkpoint and stored.config.eos_token_id is None:
        stored.config.eos_token_id = read_tokenizer(found).eos_token_id
    return stored


def choose_device(device: torch.device | str | None) -> torch.device:
    if device is None and (problem := unusable_gpu()):
        logger.warning("Warning: running on the CPU. %s. Naming the CPU as the device silences this.", problem)
    try:
        chosen = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError as error:
        raise ModelError(f"There is no device {device!r}; use cpu, cuda or cuda:N.") from error
    if chosen.type != "cuda":
        return chosen
    if (chosen.index or 0) >= torch.cuda.device_count():
        raise ModelError(f"There is no {chosen}: PyTorch sees {torch.cuda.device_count()} GPUs here; use cpu.")
    return torch.device("cuda", torch.cuda.current_device()) if chosen.index is None else chosen


def read_model(found: Location, device: torch.device, dtype: torch.dtype | None) -> PreTrainedModel:
    """In eval mode, and without the kernels."""
    stored = open_for_inference(found, device)
    dtype = dtype or (torch.bfloat16 if bf16_is_fast(device) else torch.float32)
    model = _edited_model(stored, dtype) if stored.is_edited else stock_model(stored, dtype)
    return with_generation_config(model, found).to(device)


def _edited_model(stored: Stored, dtype: torch.dtype) -> PreTrainedModel:
    transformer = build(huggingface.our_config(stored.config, stored.source))
    for name, weight in transformer.named_parameters():
        weight.data = stored.weights[name].read().to(dtype)
    return EditedForCausalLM(cast(EditedConfig, stored.config), transformer).eval()


def stock_model(stored: Stored, dtype: torch.dtype) -> PreTrainedModel:
    weights = {key: weight.read() for key, weight in stored.weights.items()}
    buffers = _activation_buffers(stored.config)
    # Set the dtype while loading: a later cast would also round RoPE's frequencies.
    options = {"dtype": dtype, "output_loading_info": True, "ignore_mismatched_sizes": True}
    with _quietly():
        model, report = stock_class(stored.config).from_pretrained(
            None, config=stored.config, state_dict=weights, **options
        )
    _check_weights(
        stored.source,
        set(report["missing_keys"]) - buffers.keys(),
        report["mismatched_keys"],
        report["unexpected_keys"],
    )
    for key, buffer in buffers.items():
        model.get_buffer(key).copy_(buffer)
    return model


def _activation_buffers(config: PreTrainedConfig) -> dict[str, torch.Tensor]:
    """They are constants of its class, which no checkpoint holds and transformers would leave empty."""
    if config.model_type not in huggingface.KINDS:
        return {}
    buffers, layers = dict(build_activation(config.hidden_act).named_buffers()), range(config.num_hidden_layers)
    return {f"model.layers.{layer}.mlp.act_fn.{name}": buffers[name] for layer in layers for name in buffers}


def with_generation_config(model: Any, found: Location) -> Any:
    if generation := read_generation(found):
        with _reading(found.weights / huggingface.GENERATION):
            model.generation_config = GenerationConfig.from_dict(generation)
    return model


def without_stored_sampling(stored: GenerationConfig) -> tuple[GenerationConfig, str]:
    """Only its token ids, and a line that names the rest. A stored limit or penalty would override the caller's."""
    fields = stored.to_diff_dict()
    ids = {key: value for key, value in fields.items() if key.endswith("_token_id")}
    idle = ("transformers_version", "use_cache", "output_attentions", "output_hidden_states")
    rest = [f"{key}={value}" for key, value in fields.items() if key not in (*ids, *idle) and key[0] != "_"]
    return GenerationConfig(**ids), f"Not applying the model's stored {', '.join(rest)}." if rest else ""


def read_generation(found: Location) -> dict[str, Any] | None:
    if found.is_checkpoint:
        return checkpoint_format.read_state(found.weights).get("heritage", {}).get("generation")
    path = found.weights / huggingface.GENERATION
    with _reading(path):
        return dict(json.loads(path.read_bytes())) if path.exists() else None


def tokenizer_folder(found: Location) -> Path | None:
    if found.is_checkpoint:
        return found.run.tokenizer.resolve() if found.run else None
    # From a folder without a vocabulary, transformers builds an empty tokenizer without an error.
    if any((found.weights / name).exists() for name in VOCABULARIES):
        return found.weights
    if _is_paper_checkpoint(found.weights):
        logger.warning("%s has no tokenizer; using the paper's, %s.", found.weights, paper_checkpoints.TOKENIZER)
        return download(paper_checkpoints.TOKENIZER, weights=False)
    return None


def read_tokenizer(found: Location) -> PreTrainedTokenizerBase:
    folder = tokenizer_folder(found)
    if folder is None and found.is_checkpoint:
        raise ModelError(f"{found.weights} is outside its run, which has its tokenizer; put it in RUN/checkpoints/.")
    if folder is None:
        raise ModelError(f"{found.weights} has no tokenizer; save the model's own there with `save_pretrained`.")
    # Given a config, transformers does not look for the class that an unknown model_type names.
    config = config_of(_read_fields(folder), folder) if (folder / "config.json").exists() else PreTrainedConfig()
    with _reading(f"the tokenizer in {folder}"):
        return open_tokenizer(str(folder), config)


def _is_paper_checkpoint(folder: Path) -> bool:
    return (folder / "config.json").exists() and _read_fields(folder)["model_type"] == paper_checkpoints.MODEL_TYPE


def _checkpoint_fields(found: Location) -> dict[str, Any]:
    """What the config.json of its export would hold."""
    state = checkpoint_format.read_state(found.weights)
    # If the checkpoint stores no context length, use its run's. Outside a run it is 1, and the next run sets it.
    context = state.get("context") or (found.run.read_settings()["train.seq_len"] if found.run else 1)
    metadata = huggingface.SourceMetadata(**state.get("heritage", {}))
    fields_of = (
        huggingface.edited_config if checkpoint_format.identity_in(state).why_edited else huggingface.stock_config
    )
    return fields_of(ModelConfig.from_stored(state["model"]), context, metadata)


def _read_fields(folder: Path) -> dict[str, Any]:
    path = folder / "config.json"
    if not path.is_file():
        raise ModelError(f"{folder} has no config.json; name a run, a step's checkpoint, a model's folder or a hub id.")
    with _reading(path):
        fields = json.loads(path.read_text(encoding="utf-8"))
        named = fields.get("transformers_weights")
        kept = {key: value for key, value in fields.items() if not key.lstrip("_").startswith(_UNTRUSTED)}
        kept["model_type"] = fields["model_type"]
    if named and named != (SINGLE_FILE if (folder / SINGLE_FILE).exists() or not (folder / INDEX).exists() else INDEX):
        raise ModelError(
            f"{path} names its weights {named!r}; rename them to {SINGLE_FILE} and remove transformers_weights."
        )
    return kept


def config_of(fields: dict[str, Any], source: Path) -> PreTrainedConfig:
    if scales := SiluScales.read(fields, source):
        fields = scales.relu_fields(fields)
    kind = fields["model_type"]
    if fields.get("quantization_config"):
        raise ModelError(f"{source} has quantised weights; use the model that they were made from.")
    # transformers opens a Mistral with layer_types as another family.
    if fields.get("is_causal") is False or (kind == "mistral" and "layer_types" in fields):
        key = "is_causal" if fields.get("is_causal") is False else "layer_types"
        raise ModelError(
            f"{source} changes what attention sees by {key}, which we do not follow; use a model without it."
        )
    try:
        if kind in huggingface.KINDS and isinstance(fields.get("hidden_act"), str):
            declare_to_transformers(fields["hidden_act"])
    except (ConfigError, ValueError) as error:
        raise ModelError(f"{source} cannot be opened. {error}") from error
    with _reading(source / "config.json"):
        if kind == paper_checkpoints.MODEL_TYPE:
            return paper_checkpoints.paper_config(fields)
        if kind == EDITED:
            return EditedConfig.from_dict(fields)
        known = transformers.CONFIG_MAPPING
        if kind in known and known[kind] in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
            return known[kind].from_dict(fields)
    raise ModelError(
        f"{source} holds a {kind!r} model, which is not among transformers' causal language models; "
        f"use one that is, as a model's own code is never run."
    )


def _match_weights_to_config(stored: dict[str, Weight], config: PreTrainedConfig, source: Path) -> dict[str, Weight]:
    """Selects the weights that transformers would use.

    Like transformers, it unties the embeddings in `config` if the stored head differs from them. In the same way it
    drops the groups of a shared gate whose rows differ, as they do after training elsewhere.
    """
    bare = ("embed_tokens.", "layers.", "norm.")  # as a model without its head saves them
    weights = {"model." * key.startswith(bare) + key: weight for key, weight in stored.items()}
    if config.tie_word_embeddings and (head := weights.pop(_HEAD, None)):
        embedding = weights.setdefault(_EMBEDDING, head)
        if embedding is not head and not embedding.read().equal(head.read()):
            config.tie_word_embeddings, weights[_HEAD] = False, head
    with _reading(source / "config.json"):
        wanted = {key: tuple(weight.shape) for key, weight in meta_model(config).named_parameters()}
    misshapen = [(k, weights[k].shape, wanted[k]) for k in weights.keys() & wanted if weights[k].shape != wanted[k]]
    unused = [
        key
        for key in weights.keys() - {*wanted, *_activation_buffers(config)}
        if not key.endswith("rotary_emb.inv_freq")
    ]
    _check_weights(source, wanted.keys() - weights.keys(), misshapen, unused, strict=True)
    if (group := getattr(config, "gate_group", 1)) != 1:
        gates = [weights[key] for key in wanted if key.endswith(huggingface.GATE)]
        if type(group) is not int or group < 1 or not gates or any(group_of(gate.read()) % group for gate in gates):
            config.gate_group = 1
    return {key: weights[key] for key in wanted}


def _check_weights(
    source: Path, missing: Iterable[str], misshapen: Iterable[Any], unused: Iterable[str], strict: bool = False
) -> None:
    """Raises for missing or misshapen weights, and with `strict` also for unused ones.

    Families that we do not train are not strict: they may ship parts that a causal model ignores, such as a vision
    tower.
    """
    advice = "use the config that was saved with the weights"
    if missing := sorted(missing):
        raise ModelError(f"{source} lacks the weight {_first_and_count(missing)}; use a complete model.")
    for key, found, wanted in sorted(misshapen):
        raise ModelError(f"{source} has {key} as {list(found)}, where its config implies {list(wanted)}; {advice}.")
    unused = sorted(unused)
    if strict and any(key.endswith((".weight", ".bias")) for key in unused):
        raise ModelError(
            f"{source} has the weight {_first_and_count(unused)}, for which its config.json has no place; {advice}."
        )
    if unused:
        logger.warning("%s also holds %s, which the model does not use.", source, _first_and_count(unused))


def _first_and_count(keys: list[str]) -> str:
    return keys[0] + (f" and {len(keys) - 1} more" if len(keys) > 1 else "")


@contextlib.contextmanager
def _reading(what: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # transformers and tokenizers raise many kinds, the bare Exception among them
        cause = f"{type(error).__name__}: {one_line(error)}"
        raise ModelError(f"Cannot read {what} ({cause}); restore it, or use another model.") from error


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silences transformers' progress bar and its loading report, whose problems we raise as errors."""
    logs = transformers.logging
    verbosity = logs.get_verbosity()
    hook = logs.set_tqdm_hook(lambda bar, args, kwargs: bar(*args, **kwargs | {"disable": True}))
    logs.set_verbosity_error()
    try:
        yield
    finally:
        logs.set_verbosity(verbosity)
        logs.set_tqdm_hook(hook)
