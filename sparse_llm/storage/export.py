"""Exports a model as safetensors or GGUF, in a chosen dtype. The output is written atomically."""

import logging
import re
from dataclasses import asdict, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import torch
from transformers import AutoTokenizer

from sparse_llm.durable import create_atomically, fill_atomically, link_or_copy
from sparse_llm.model.config import ModelError
from sparse_llm.storage import huggingface, pretrained
from sparse_llm.storage.card import CARD, SILU, write_card
from sparse_llm.storage.huggingface import write_tokenizer
from sparse_llm.storage.location import Location
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.storage.silu.export import to_silu
from sparse_llm.storage.silu.scales import FIELD as SILU_FIELD
from sparse_llm.storage.weights import SINGLE_FILE, lazily

logger = logging.getLogger(__name__)

# Left beside a new model, these would change how it loads.
_MODEL_FILE = re.compile(
    r"(generation_config|special_tokens_map|added_tokens|vocab|model\.safetensors\.index)\.json"
    r"|merges\.txt|tokenizer\.model|chat_template\.(jinja|json)|additional_chat_templates"
)
_PROBE = "In 1987 it's 12,345.6 cafe\u0301s:\n\n    total = count(lamps) + 2000\n\t東京 WE'LL see (the end).  \n"
_GGUF_TYPES = {"fp32": "F32", "bf16": "BF16", "int8": "Q8_0", "int4": "Q4_0"}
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
    for run in map(RunFolder, (out.resolve(), *out.resolve().parents)):
        if run.exists() and run.owns(out.resolve()) and out.resolve() != found.weights.resolve():
            raise ModelError(f"{out} is a place that the run {run.path} keeps for itself; use another path.")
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


def export_safetensors(found: Location, out: Path, dtype: str, as_silu: bool = False) -> None:
    stored, tokenizer = pretrained.open_for_inference(found), pretrained.read_tokenizer(found)
    source_shape, scales = huggingface.our_config(stored.config, stored.source), None
    if as_silu:
        stored, scales = to_silu(found, stored, tokenizer)
    shape = huggingface.our_config(stored.config, stored.source)
    # CTranslate2 needs a BOS to be named, though none is added. It would take any other activation for SiLU.
    is_unused = tokenizer.bos_token is None and "bos_token" not in str(tokenizer.chat_template)
    if shape.activation in SILU and is_unused:
        tokenizer.bos_token = tokenizer.eos_token
    metadata = huggingface.source_metadata_of(stored.config, pretrained.read_generation(found))

    def write(folder: Path) -> None:
        weights = {key: weight.read().to(_TORCH_TYPES[dtype]) for key, weight in stored.weights.items()}
        rounded = replace(stored, weights=lazily(weights.items()))
        fingerprint = stored.fingerprint and rounded.fingerprint_now(len(stored.fingerprint))
        fields_of = huggingface.edited_config if stored.is_edited else huggingface.stock_config
        fields = fields_of(shape, stored.config.max_position_embeddings, metadata)
        fields |= {SILU_FIELD: asdict(scales)} if scales else {}
        huggingface.write_files(folder, fields, weights, metadata, fingerprint)
        write_tokenizer(tokenizer, folder)
        write_card(folder, found, source_shape, stored.is_edited, as_silu)
        warn_if_read_differently(folder, tokenizer)
        _keep_own_files(out, folder)

    fill_atomically(out, write, replace=True)


def _keep_own_files(old: Path, new: Path) -> None:
    """Carries over all that is not part of the old model. A card that differs may have been edited, so it stays too."""
    for path in old.iterdir() if old.exists() else ():
        name = path.name
        if name == CARD and path.read_bytes() != (new / CARD).read_bytes():
            name = next(name for n in count(1) if not (old / (name := f"README.{n}.md")).exists())
            print(f"The earlier {CARD} is kept as {name}.")
        if not _MODEL_FILE.fullmatch(name) and not (new / name).exists():
            link_or_copy(path, new / name)


def warn_if_read_differently(folder: Path, tokenizer: Any) -> None:
    """transformers puts a tokenizer of its own choice in place of some families' files."""
    theirs = AutoTokenizer.from_pretrained(
        folder, config=pretrained.read_config(Location(folder)), trust_remote_code=False
    )
    if theirs.encode(_PROBE, verbose=False) != tokenizer.encode(_PROBE, verbose=False):
        logger.warning(
            "Warning: AutoTokenizer opens this model's tokenizer as %s, which gives other ids than those of training; "
            "open it with PreTrainedTokenizerFast, or with sparse_llm.loading.load_tokenizer.",
            type(theirs).__name__,
        )


def export_gguf(found: Location, out: Path, dtype: str, as_silu: bool = False) -> None:
    from sparse_llm.storage.gguf.model import write_gguf
    from sparse_llm.storage.gguf.vocabulary import add_vocabulary

    pretrained.refuse_edited(found, "GGUF is", "use --format safetensors")
    stored, tokenizer = pretrained.open_for_inference(found), pretrained.read_tokenizer(found)
    if as_silu:
        stored, _ = to_silu(found, stored, tokenizer)
    stops = (pretrained.read_generation(found) or {}).get("eos_token_id", stored.config.eos_token_id)
    stops = [] if stops is None else stops if isinstance(stops, list) else [stops]

    def describe(writer: Any) -> None:
        writer.add_name(out.stem)
        add_vocabulary(writer, tokenizer, stored.config.vocab_size, stops)

    create_atomically(out, partial(write_gguf, stored, kind=_GGUF_TYPES[dtype], describe=describe))
