"""Fetches a model from the hub: its config, its tokenizer and its safetensors."""

from pathlib import Path

from sparse_llm.data.errors import one_line
from sparse_llm.model.config import ModelError

VOCABULARIES = ("tokenizer.json", "tokenizer.model", "vocab.json")
_SMALL_FILES = [
    *VOCABULARIES,
    *("config.json", "generation_config.json", "merges.txt"),
    *("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
]
_WEIGHT_FILES = ["model*.safetensors", "model.safetensors.index.json"]


def download(hub_id: str, weights: bool = True) -> Path:
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(hub_id, allow_patterns=_SMALL_FILES + _WEIGHT_FILES * weights))
    except Exception as error:  # the client raises its own errors, and its HTTP library's
        raise ModelError(
            f"{hub_id} is no folder, and the hub did not give it ({one_line(error)}); check the name and network."
        ) from error
