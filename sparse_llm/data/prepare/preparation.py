"""Builds a run's data folder, once: pinned sources, validation documents and the tokenizer."""

import contextlib
import json
import math
from collections import deque
from collections.abc import Iterator
from itertools import chain, zip_longest
from pathlib import Path

import pyarrow.parquet as pq

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chat_template import DEFAULT_TEMPLATE
from sparse_llm.data.formats.documents import TextOrIds, is_empty
from sparse_llm.data.formats.sections import sections
from sparse_llm.data.holdout import as_bytes, as_table, held_out_in_other_sources, text_hash
from sparse_llm.data.manifest import (
    MANIFEST,
    MOVED,
    TOKENIZER,
    VALIDATION,
    Manifest,
    file_digest,
    load_manifest,
    mix_of,
)
from sparse_llm.data.prepare.parts import PreparedSource, list_files, prepare_part
from sparse_llm.data.prepare.source_reader import SourceReader
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.pinning import with_digest
from sparse_llm.data.sources.selection import select
from sparse_llm.data.stream.order import DocumentOrder, no_training_text
from sparse_llm.data.tokenizer import Encoder, fetch_tokenizer, for_transformers, train_tokenizer, vocabulary_of
from sparse_llm.durable import fill_atomically, remove, write_atomically
from sparse_llm.errors import one_line

_SAMPLE_CHARS, _SAMPLE_GROUPS = 1 << 16, 4  # sampled from each source to estimate its token count
_BPE_CHARS_PER_ENTRY = 2000
_BPE_SECTION_CHARS = 1 << 16


def prepare(cfg: DataConfig, folder: Path, for_qwen2: bool = False) -> str:
    """Builds `folder` atomically, or checks and reuses it.

    Call it on one rank only. Returns a summary of the data for the log. `for_qwen2` is as in `train_tokenizer`.
    """
    cfg.check()
    if (folder / MANIFEST).exists():
        if (moved := load_manifest(folder, cfg).find_files(cfg)) or (folder / MOVED).exists():
            write_atomically(folder / MOVED, json.dumps(moved))  # for the other ranks, which list nothing
        return "Data: as when the run began" + f", with {len(moved):,} of its files in another place" * bool(moved)
    # This keeps the text of the remote files read so far, which a failed start leaves for the next.
    network, fetched = Network(cfg), folder.with_name(f"{folder.name}.partial") / "fetched"
    try:
        if folder.exists() and any(folder.iterdir()):
            raise DataError(f"{folder} holds other files; move them, or use another run.dir.")
        fetched.mkdir(parents=True, exist_ok=True)
        line = fill_atomically(folder, lambda partial: _build(cfg, partial, fetched, network, for_qwen2))
        remove(fetched.parent)
        return line
    except OSError as error:
        raise DataError(f"{folder} cannot be written ({one_line(error)}); free space or change run.dir.") from None
    finally:
        network.stopped.set()
        with contextlib.suppress(OSError):  # unless they are empty
            fetched.rmdir()
            fetched.parent.rmdir()


def _build(cfg: DataConfig, folder: Path, fetched: Path, network: Network, for_qwen2: bool) -> str:
    folder.mkdir()
    # The quick checks come first, before any data is read.
    sources, listed = cfg.sources(), []
    given = select(cfg.mix and cfg.validation_files, "data.validation_files", cfg, network, split=None).files
    for index, source in enumerate(sources):
        with cfg.blaming(index):
            listed.append(list_files(source, network, given))
    pretrained = fetch_tokenizer(cfg.tokenizer) if cfg.tokenizer else None
    for_chats = for_transformers(*pretrained or train_tokenizer([], 257))
    has_template = bool(for_chats.chat_template)
    if not has_template:
        bos = for_chats.convert_ids_to_tokens(for_chats.encode("")) == [for_chats.bos_token]
        for_chats.chat_template = "{{ bos_token }}" * bos + DEFAULT_TEMPLATE
    vocabulary = vocabulary_of(*pretrained) if pretrained else None

    given_texts = SourceReader(cfg, network, fetched, for_chats, vocabulary).validation(given)
    prepared, lines, has_answers = [], [], False
    for index, (source, (files, validation_files, line)) in enumerate(zip(sources, listed, strict=True)):
        with cfg.blaming(index):
            reader = SourceReader(source, network, fetched, for_chats, vocabulary)
            place = index if cfg.mix else None
            prepared.append(prepare_part(reader, folder, files, validation_files, given_texts, place))
            has_answers |= reader.answers
            more = [f"and so on in {len(reader.notes) - 2:,} more archives"] * (len(reader.notes) > 2)
            lines.append("; ".join([line, *reader.notes[:2], *more]))
    if cfg.loss_on == "assistant" and not has_answers:
        raise DataError(
            "data.loss_on=assistant needs chats in which the assistant answers, and the data has none; "
            "use data.loss_on=all, or data.text_column=messages for chats that lie beside a text column."
        )
    manifest = Manifest([one.part for one in prepared], mix_of(cfg), given=[with_digest(f, False) for f in given])
    held_out = _hold_out(prepared, given_texts, manifest, folder, cfg.loss_on == "assistant")

    samples = []
    for index, (one, fraction) in enumerate(zip(prepared, cfg.shares(), strict=True)):
        with cfg.blaming(index):
            # Lists, because an error raised inside the BPE trainer's threads would lose its type.
            chars = _SAMPLE_CHARS if pretrained else max(1, fraction * _BPE_CHARS_PER_ENTRY * cfg.vocab_size)
            groups = math.inf if not pretrained else _SAMPLE_GROUPS if cfg.mix else 1
            samples.append(list(_training_sample(one.order, held_out, chars, groups)))
            if not samples[-1]:
                raise no_training_text()
    texts = (text for text in chain.from_iterable(samples) if isinstance(text, str))
    tokenizer, manifest.tokenizer = pretrained or train_tokenizer(texts, cfg.vocab_size, for_qwen2)
    if not has_template and (with_chats := [index for index, one in enumerate(prepared) if one.part.chats]):
        manifest.tokenizer["chat_template"] = for_chats.chat_template
        lines[with_chats[0]] += "; the tokenizer has no chat template, and gets the default one"
    (folder / TOKENIZER).write_text(tokenizer.to_str(), encoding="utf-8")
    encode = Encoder(tokenizer, vocabulary_of(tokenizer, manifest.tokenizer))
    for one, sample in zip(prepared, samples, strict=True) if cfg.mix else ():
        one.part.tokens = round(one.text_bytes * _tokens_per_byte(encode, sample))
    names = (TOKENIZER, VALIDATION, *(part.validation for part in manifest.parts))
    manifest.digests = {name: file_digest(folder / name) for name in names}
    manifest.save(folder)
    return "\n".join(f"Data{f', source {index}' if cfg.mix else ''}: {line}" for index, line in enumerate(lines))


def _hold_out(
    prepared: list[PreparedSource], given: list[TextOrIds], manifest: Manifest, folder: Path, with_spans: bool
) -> set[int]:
    """Writes the validation files. Returns the hashes of the texts that no source may train on."""
    files = {one.part.validation: one.validation for one in prepared}
    interleaved = [text for texts in zip_longest(*files.values()) for text in texts if text is not None]
    for name, texts in ({VALIDATION: given or interleaved} | files).items():
        pq.write_table(as_table(texts, with_spans), folder / name, 256, compression="zstd")
    hashes = [set(map(text_hash, one.validation)) for one in prepared]
    manifest.also_held_out = sorted(held_out_in_other_sources(hashes, [one.cuts for one in prepared]))
    return set().union(*hashes, map(text_hash, given), manifest.also_held_out)


def _tokens_per_byte(encode: Encoder, sample: list[TextOrIds]) -> float:
    some = sample[:: 1 + sum(map(len, sample)) // _SAMPLE_CHARS]
    return sum(map(len, encode(some, [False] * len(some)))) / sum(len(as_bytes(document)) for document in some)


def _training_sample(
    order: DocumentOrder, held_out: set[int], enough_chars: float, enough_blocks: float
) -> Iterator[TextOrIds]:
    """Yields training text sampled from across the corpus: a block of each piece in turn."""
    pieces = deque(map(order.piece, range(order.pieces)))
    chars = blocks = 0
    while pieces and chars < enough_chars and not (chars and blocks >= enough_blocks):
        piece = pieces.popleft()
        if (block := next(piece, None)) is None:
            continue
        pieces.append(piece)
        for text in block.documents():
            if not is_empty(text) and text_hash(text) not in held_out:
                yield from sections(text, _BPE_SECTION_CHARS) if isinstance(text, str) else [text]
                chars += len(text)
        blocks += 1
