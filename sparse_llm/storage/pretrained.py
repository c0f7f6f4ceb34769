"""Any causal model in transformers format, read strictly: no missing weight, no pickle and no remote code."""

import contextlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor
from transformers import GenerationConfig, PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

from sparse_llm.model.config import ModelError
from sparse_llm.model.swap import use_kernels
from sparse_llm.model.transformer import Transformer
from sparse_llm.ops import KernelError, bf16_is_fast
from sparse_llm.ops.native.backends import BACKENDS
from sparse_llm.storage import paper_checkpoints
from sparse_llm.storage.huggingface import _stock_name, _swap_layout, stock_config

logger = logging.getLogger(__name__)

_VOCABULARIES = ("tokenizer.json", "tokenizer.model", "vocab.json")
_SMALL_FILES = [
    *_VOCABULARIES,
    *("config.json", "generation_config.json", "merges.txt"),
    *("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
]
_WEIGHT_FILES = ["model*.safetensors", "model.safetensors.index.json"]
# Fields with which a config.json can make transformers fetch code, or open another file.
_UNTRUSTED = ("auto_map", "attn_implementation", "experts_implementation", "transformers_weights")


def download(hub_id: str, weights: bool = True) -> Path:
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(hub_id, allow_patterns=_SMALL_FILES + _WEIGHT_FILES * weights))
    except Exception as error:  # the client raises its own errors, and its HTTP library's
        raise ModelError(
            f"{hub_id} is no folder, and the hub did not give it ({_first_line(error)}); check the name and network."
        ) from error


def choose_device(device: torch.device | str | None) -> torch.device:
    try:
        chosen = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError as error:
        raise ModelError(f"There is no device {device!r}; use cpu, cuda or cuda:N.") from error
    if chosen.type != "cuda":
        return chosen
    if (chosen.index or 0) >= torch.cuda.device_count():
        raise ModelError(f"There is no {chosen}: PyTorch sees {torch.cuda.device_count()} GPUs here; use cpu.")
    return torch.device("cuda", torch.cuda.current_device()) if chosen.index is None else chosen


def read_model(folder: Path, device: torch.device, dtype: torch.dtype | None) -> PreTrainedModel:
    """The stock model, in eval mode."""
    fields = _read_fields(folder)
    config = _config(fields, folder)
    weights = _read_weights(folder)
    if fields["model_type"] == paper_checkpoints.MODEL_TYPE:
        weights = paper_checkpoints.paper_weights(weights, config, folder)
    model = _build(config, weights, folder, device, dtype)
    if (folder / "generation_config.json").exists():
        with _reading(folder / "generation_config.json"):
            model.generation_config = GenerationConfig.from_pretrained(folder)
    return model


def from_ours(
    ours: Transformer, seq_len: int, eos_id: int, source: Path, device: torch.device, dtype: torch.dtype | None
) -> PreTrainedModel:
    """What `read_model` would give for its export."""
    weights = {_stock_name(name): _swap_layout(name, weight).contiguous() for name, weight in ours.state_dict().items()}
    return _build(_config(stock_config(ours.config, seq_len, eos_id), source), weights, source, device, dtype)


def check_backend_name(backend: str) -> None:
    if backend not in BACKENDS:
        raise KernelError(f"there is no backend {backend!r}; use one of {', '.join(BACKENDS[:-1])}")


def with_kernels(model: PreTrainedModel, backend: str) -> PreTrainedModel:
    """`use_kernels`, except that a model which cannot be sparse stays as it is unless kernels were named outright."""
    check_backend_name(backend)
    try:
        return use_kernels(model, backend)
    except KernelError as error:
        if backend not in ("auto", "dense"):
            raise
        if backend == "auto":
            logger.warning("%s. It runs dense.", error)
        return model


def read_tokenizer(folder: Path) -> PreTrainedTokenizerBase:
    # Given a config, transformers does not look for the class that an unknown model_type names.
    fields = _read_fields(folder) if (folder / "config.json").exists() else None
    config = _config(fields, folder) if fields else PreTrainedConfig()
    # From a folder without a vocabulary, transformers builds an empty tokenizer without an error.
    if not any((folder / name).exists() for name in _VOCABULARIES):
        if not fields or fields["model_type"] != paper_checkpoints.MODEL_TYPE:
            raise ModelError(f"{folder} has no tokenizer; save the model's own there with `save_pretrained`.")
        logger.warning("%s has no tokenizer; using the paper's, %s.", folder, paper_checkpoints.TOKENIZER)
        return read_tokenizer(download(paper_checkpoints.TOKENIZER, weights=False))
    with _reading(f"the tokenizer in {folder}"):
        return transformers.AutoTokenizer.from_pretrained(folder, config=config, trust_remote_code=False)


def _read_fields(folder: Path) -> dict[str, Any]:
    path = folder / "config.json"
    if not path.is_file():
        raise ModelError(f"{folder} has no config.json; name a run, a step's checkpoint, a model's folder or a hub id.")
    with _reading(path):
        fields = json.loads(path.read_text(encoding="utf-8"))
        kept = {key: value for key, value in fields.items() if not key.lstrip("_").startswith(_UNTRUSTED)}
        return kept | {"model_type": fields["model_type"]}


def _config(fields: dict[str, Any], source: Path) -> PreTrainedConfig:
    kind = fields["model_type"]
    if fields.get("quantization_config"):
        raise ModelError(f"{source} has quantised weights; use the model that they were made from.")
    with _reading(source / "config.json"):
        if kind == paper_checkpoints.MODEL_TYPE:
            return paper_checkpoints.paper_config(fields)
        known = transformers.CONFIG_MAPPING
        if kind in known and known[kind] in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
            return known[kind].from_dict(fields)
    raise ModelError(
        f"{source} holds a {kind!r} model, which is not among transformers' causal language models; "
        f"use one that is, as a model's own code is never run."
    )


def _read_weights(folder: Path) -> dict[str, Tensor]:
    index = folder / "model.safetensors.index.json"
    try:
        whole = (folder / "model.safetensors").exists() or not index.exists()
        shards = {"model.safetensors"} if whole else set(json.loads(index.read_text())["weight_map"].values())
        return {key: weight for shard in sorted(shards) for key, weight in load_file(folder / shard).items()}
    except (OSError, ValueError, KeyError, SafetensorError) as error:
        raise ModelError(
            f"Cannot read the weights in {folder} ({error}); they must be whole safetensors files, as pickles are "
            f"never loaded."
        ) from error


def _build(
    config: PreTrainedConfig, weights: dict[str, Tensor], source: Path, device: torch.device, dtype: torch.dtype | None
) -> PreTrainedModel:
    dtype = dtype or (torch.bfloat16 if bf16_is_fast(device) else torch.float32)
    stock_class: Any = transformers.MODEL_FOR_CAUSAL_LM_MAPPING[type(config)]
    # The type is set while loading: a later cast would also round RoPE's frequencies.
    with _quietly():
        model, report = stock_class.from_pretrained(
            None, config=config, state_dict=weights, dtype=dtype, output_loading_info=True, ignore_mismatched_sizes=True
        )
    if missing := sorted(report["missing_keys"]):
        raise ModelError(f"{source} lacks the weight {_some(missing)}; use a complete model.")
    for key, found, wanted in sorted(report["mismatched_keys"]):
        raise ModelError(
            f"{source} has {key} as {list(found)}, where its config.json implies {list(wanted)}; "
            f"use the config that was saved with the weights."
        )
    unused = sorted(report["unexpected_keys"])
    # Other families ship parts that a causal model leaves aside, such as a vision tower.
    if config.model_type in ("llama", "arcee") and any(key.endswith((".weight", ".bias")) for key in unused):
        raise ModelError(
            f"{source} has the weight {_some(unused)}, for which its config.json has no place; "
            f"use the config that was saved with the weights."
        )
    if unused:
        logger.warning("%s also holds %s, which %s does not use.", source, _some(unused), type(model).__name__)
    return model.to(device)


def _some(keys: list[str]) -> str:
    return keys[0] + (f" and {len(keys) - 1} more" if len(keys) > 1 else "")


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


@contextlib.contextmanager
def _reading(what: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # transformers and tokenizers raise many kinds, the bare Exception among them
        cause = f"{type(error).__name__}: {_first_line(error)}"
        raise ModelError(f"Cannot read {what} ({cause}); restore it, or use another model.") from error


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Without transformers' progress bar, and its table of faults, which we turn into errors."""
    logs = transformers.logging
    verbosity = logs.get_verbosity()
    hook = logs.set_tqdm_hook(lambda bar, args, kwargs: bar(*args, **kwargs | {"disable": True}))
    logs.set_verbosity_error()
    try:
        yield
    finally:
        logs.set_verbosity(verbosity)
        logs.set_tqdm_hook(hook)
