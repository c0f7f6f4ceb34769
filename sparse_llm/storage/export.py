"""Exports a model as safetensors or GGUF, in a chosen dtype. The output is written atomically."""

from functools import partial
from pathlib import Path
from typing import Any, cast

import torch

from sparse_llm.data.tokenizer import write_tokenizer
from sparse_llm.durable import create_atomically, fill_atomically
from sparse_llm.model.config import ModelError
from sparse_llm.storage import huggingface, pretrained
from sparse_llm.storage.card import write_card
from sparse_llm.storage.location import Location
from sparse_llm.storage.weights import SINGLE_FILE

_GGUF_TYPES = {"fp32": "F32", "bf16": "BF16", "int8": "Q8_0"}
_TORCH_TYPES = {"fp32": torch.float32, "bf16": torch.bfloat16}


def _is_export(path: Path) -> bool:
    if path.is_dir():
        # Any other subfolder, such as .git, was not written by an export.
        inner = {part.name for part in path.iterdir() if part.is_dir()}
        return (path / SINGLE_FILE).exists() and inner <= {"additional_chat_templates"}
    with path.open("rb") as file:
        return file.read(4) in (b"GGUF", b"")


def check_place(out: Path, found: Location, is_folder: bool, overwrite: bool) -> None:
    """Raises unless `out` is free, or is an earlier export and `overwrite` is set. Never replaces the source."""
    if not out.exists() or (is_folder and out.is_dir() and not any(out.iterdir())):
        return
    source = found.weights.resolve()
    if out.resolve() in (source, *source.parents):
        raise ModelError(f"{out} holds the model that is being exported; use another path.")
    if is_folder != out.is_dir():
        raise ModelError(f"{out} is a {'file' if is_folder else 'folder'}; use another path.")
    if not _is_export(out):
        raise ModelError(f"{out} exists, and is something other than an exported model; use another path.")
    if not overwrite:
        raise ModelError(f"{out} exists; use another path, or add --force to replace it.")


def export_safetensors(found: Location, out: Path, dtype: str) -> None:
    stored, tokenizer = pretrained.open_for_inference(found), pretrained.read_tokenizer(found)
    shape = huggingface.our_config(stored.config, stored.source)
    metadata = huggingface.source_metadata_of(stored.config, pretrained.read_generation(found))

    def write(folder: Path) -> None:
        weights = {key: weight.read().to(_TORCH_TYPES[dtype]) for key, weight in stored.weights.items()}
        huggingface.write_stock(folder, shape, weights, stored.config.max_position_embeddings, metadata)
        write_tokenizer(cast(Any, tokenizer), folder)
        write_card(folder, found, shape)

    fill_atomically(out, write, replace=True)


def export_gguf(found: Location, out: Path, dtype: str) -> None:
    from sparse_llm.storage.gguf_model import write_gguf
    from sparse_llm.storage.gguf_vocabulary import add_vocabulary

    stored, tokenizer = pretrained.open_for_inference(found), pretrained.read_tokenizer(found)
    stops = (pretrained.read_generation(found) or {}).get("eos_token_id", stored.config.eos_token_id)
    stops = [] if stops is None else stops if isinstance(stops, list) else [stops]

    def describe(writer: Any) -> None:
        writer.add_name(out.stem)
        add_vocabulary(writer, tokenizer, stored.config.vocab_size, stops)

    create_atomically(out, partial(write_gguf, stored, kind=_GGUF_TYPES[dtype], describe=describe))
