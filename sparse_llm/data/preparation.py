"""Builds a run's data folder, once: pinned sources, validation documents and the tokenizer."""

import math
import shutil
from collections.abc import Iterator
from itertools import chain, zip_longest
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from tokenizers import Tokenizer

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError, one_line
from sparse_llm.data.formats import shards
from sparse_llm.data.formats.documents import is_empty
from sparse_llm.data.holdout import held_out_in_other_sources, text_hash
from sparse_llm.data.manifest import MANIFEST, TOKENIZER, VALIDATION, Manifest, file_digest, load_manifest, mix_of
from sparse_llm.data.parts import PreparedSource, SourceReader, list_files, prepare_part
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.pinning import with_digest
from sparse_llm.data.sources.selection import select
from sparse_llm.data.stream.order import DocumentOrder, no_training_text
from sparse_llm.data.tokenizer import fetch_tokenizer, for_transformers, train_tokenizer
from sparse_llm.durable import sync

_SAMPLE_CHARS, _SAMPLE_GROUPS = 1 << 16, 4  # sampled from each source to estimate its token count
_BPE_CHARS_PER_ENTRY = 2000
_BPE_SECTION_CHARS = 1 << 16


def prepare(cfg: DataConfig, folder: Path) -> str:
    """Builds `folder` atomically, or checks and reuses it.

    Call it on one rank only. Returns a summary of the data for the log.
    """
    cfg.check()
    if (folder / MANIFEST).exists():
        load_manifest(folder, cfg).check_unchanged(cfg)
        return "Data: as when the run began"
    partial = folder.with_name(f"{folder.name}.partial")
    network = Network(cfg)
    try:
        if folder.exists() and any(folder.iterdir()):
            raise DataError(f"{folder} holds other files; move them, or use another run.dir.")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        line = _build(cfg, partial, network)
        for path in [*partial.iterdir(), partial]:
            sync(path)
        partial.rename(folder)
        sync(folder.parent)
        return line
    except OSError as error:
        raise DataError(f"{folder} cannot be written ({one_line(error)}); free space or change run.dir.") from None
    finally:
        network.stopped.set()
        shutil.rmtree(partial, ignore_errors=True)


def _build(cfg: DataConfig, folder: Path, network: Network) -> str:
    # The quick checks come first, before any data is read.
    sources, listed = cfg.sources(), []
    given = select(cfg.mix and cfg.validation_files, "data.validation_files", cfg, network, split=None).files
    for index, source in enumerate(sources):
        with cfg.blaming(index):
            listed.append(list_files(source, network, given))
    pretrained = fetch_tokenizer(cfg.tokenizer) if cfg.tokenizer else None
    for_chats = for_transformers(*pretrained) if pretrained else None

    given_texts = SourceReader(cfg, network, folder, for_chats).validation(given)
    prepared = []
    for index, (source, (files, validation_files, _)) in enumerate(zip(sources, listed, strict=True)):
        with cfg.blaming(index):
            reader = SourceReader(source, network, folder, for_chats)
            prepared.append(prepare_part(reader, files, validation_files, given_texts, cfg.mix and index))
    manifest = Manifest([one.part for one in prepared], mix_of(cfg), given=[with_digest(f, False) for f in given])
    held_out = _hold_out(prepared, given_texts, manifest, folder)

    samples = []
    for index, (one, fraction) in enumerate(zip(prepared, cfg.shares(), strict=True)):
        with cfg.blaming(index):
            # Lists, because an error raised inside the BPE trainer's threads would lose its type.
            chars = _SAMPLE_CHARS if pretrained else fraction * _BPE_CHARS_PER_ENTRY * cfg.vocab_size
            groups = math.inf if not pretrained else _SAMPLE_GROUPS if cfg.mix else 1
            samples.append(list(_training_sample(one.order, held_out, chars, groups)))
            if not samples[-1]:
                raise no_training_text()
    tokenizer, manifest.tokenizer = pretrained or train_tokenizer(chain.from_iterable(samples), cfg.vocab_size)
    (folder / TOKENIZER).write_text(tokenizer.to_str(), encoding="utf-8")
    for one, sample in zip(prepared, samples, strict=True) if cfg.mix else ():
        one.part.tokens = round(one.text_bytes * _tokens_per_byte(tokenizer, sample))
    names = (TOKENIZER, VALIDATION, *(part.validation for part in manifest.parts))
    manifest.digests = {name: file_digest(folder / name) for name in names}
    manifest.save(folder)
    lines = [line for _, _, line in listed]
    return "\n".join(f"Data{f', source {index}' if cfg.mix else ''}: {line}" for index, line in enumerate(lines))


def _hold_out(prepared: list[PreparedSource], given: list[str], manifest: Manifest, folder: Path) -> set[int]:
    """Writes the validation files. Returns the hashes of the texts that no source may train on."""
    files = {one.part.validation: one.validation for one in prepared}
    interleaved = [text for texts in zip_longest(*files.values()) for text in texts if text is not None]
    for name, texts in ({VALIDATION: given or interleaved} | files).items():
        pq.write_table(pa.table([texts], schema=shards.SCHEMA), folder / name, 256, compression="zstd")
    hashes = [set(map(text_hash, one.validation)) for one in prepared]
    manifest.also_held_out = sorted(held_out_in_other_sources(hashes, [one.cuts for one in prepared]))
    return set().union(*hashes, map(text_hash, given), manifest.also_held_out)


def _tokens_per_byte(tokenizer: Tokenizer, sample: list[str]) -> float:
    texts = sample[:: 1 + sum(map(len, sample)) // _SAMPLE_CHARS]
    tokens = sum(len(encoding) + 1 for encoding in tokenizer.encode_batch_fast(texts))
    return tokens / sum(len(text.encode()) for text in texts)


def _training_sample(
    order: DocumentOrder, held_out: set[int], enough_chars: float, enough_groups: float
) -> Iterator[str]:
    """Yields training text sampled from across the corpus."""
    slots = list(range(order.pieces))
    chars = groups = index = 0
    while slots:
        unfinished = []
        for slot in slots:
            block = order.fetch(slot, index, stride=1)
            if block.slot != slot:
                continue
            if index + 1 < block.blocks_in_piece:
                unfinished.append(slot)
            for text in order.documents(block).to_pylist():
                if not is_empty(text) and text_hash(text) not in held_out:
                    yield from shards.sections(text, _BPE_SECTION_CHARS)
                    chars += len(text)
            groups += 1
            if chars >= enough_chars or (chars and groups >= enough_groups):
                return
        slots, index = unfinished, index + 1
