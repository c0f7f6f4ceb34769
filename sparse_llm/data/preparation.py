"""Builds a run's data folder, once: pinned sources, validation documents and the tokenizer."""

import logging
import shutil
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from tqdm import tqdm

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError, one_line
from sparse_llm.data.formats import shards
from sparse_llm.data.formats.documents import file_documents, file_format, is_empty
from sparse_llm.data.formats.row_groups import RowGroups
from sparse_llm.data.holdout import Holdout, sample_streamed, text_hash
from sparse_llm.data.manifest import MANIFEST, TOKENIZER, VALIDATION, Manifest, file_digest, load_manifest, settings_of
from sparse_llm.data.sample import sample_documents
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.pinning import check_unchanged, with_digest
from sparse_llm.data.sources.selection import select, select_training
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.stream.order import Order, count_pieces, no_training_text
from sparse_llm.data.tokenizer import fetch_tokenizer, train_tokenizer
from sparse_llm.durable import sync

log = logging.getLogger(__name__)

_STREAM_FROM_BYTES = 256 << 20
_MAX_STREAMED_GROUP_BYTES = 32 << 20  # every lane holds one in memory
_BPE_CHARS_PER_ENTRY = 2000
_BPE_SECTION_CHARS = 1 << 16


def prepare(cfg: DataConfig, folder: Path) -> str:
    """Run on one rank. Reuses `folder`, or makes it whole or not at all. Says in a line what the data is."""
    cfg.check()
    if (folder / MANIFEST).exists():
        manifest = load_manifest(folder, cfg)
        check_unchanged(manifest.sources, cfg, manifest.streamed)
        return "Data: as when the run began"
    partial = folder.with_name(f"{folder.name}.partial")
    network = Network(cfg)
    try:
        if folder.exists() and any(folder.iterdir()):
            raise DataError(f"{folder} holds other files; move them, or use another run.dir.")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        files, validation_files, line = _list_sources(cfg, network)
        _build(cfg, files, validation_files, partial, network).save(partial)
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


def _build(
    cfg: DataConfig, files: list[SourceFile], validation_files: list[SourceFile], folder: Path, network: Network
) -> Manifest:
    named_tokenizer = fetch_tokenizer(cfg.tokenizer) if cfg.tokenizer else None  # first: a typo should not wait
    row_groups = RowGroups(network, cfg.text_column)
    streamed = _should_stream(files, cfg, row_groups)
    files = [with_digest(file, streamed) for file in files]
    validation_files = [with_digest(file, streamed) for file in validation_files]

    reading = _Reading(cfg, network, folder)
    validation = list(reading.documents(validation_files))
    if validation_files and not validation:
        raise DataError("data.validation_files holds no text; check the files and data.text_column.")
    if streamed:
        train, pieces = files, _streamed_pieces(files, row_groups)
        validation = validation or sample_streamed(files, row_groups, cfg.validation_documents)
    else:
        if (size := sum(file.size or 0 for file in files)) >= _STREAM_FROM_BYTES:
            log.info("Copying %.1f GB into the run; only parquet can be streamed in place", size / 1e9)
        documents = reading.not_empty(sample_documents()) if cfg.name == "sample" else reading.documents(files)
        # Matched here while they are whole; the copy cuts long documents into sections.
        given = set(validation)
        train, pieces, held_out = _copy((text for text in documents if text not in given), folder, cfg)
        validation = validation or held_out
        row_groups = RowGroups(network, "text")
    if not validation:
        raise DataError(f"data.{'repo' if cfg.repo else 'files'} holds no text; check it and data.text_column.")
    if reading.empty:
        log.warning("Skipped %d empty documents", reading.empty)
    pq.write_table(pa.table([validation], schema=shards.SCHEMA), folder / VALIDATION, 256, compression="zstd")

    manifest = Manifest(settings_of(cfg), files + validation_files, streamed, train, pieces, reading.empty, "", {})
    order = Order(manifest.train_files(folder), pieces, row_groups, seed=0)
    texts = _training_sample(order, validation, _BPE_CHARS_PER_ENTRY * cfg.vocab_size)
    if (first := next(texts, None)) is None:
        raise no_training_text()
    # A list, because an error raised inside the BPE trainer's threads would lose its type.
    tokenizer, manifest.eos_token = named_tokenizer or train_tokenizer([first, *texts], cfg.vocab_size)
    (folder / TOKENIZER).write_text(tokenizer.to_str(), encoding="utf-8")
    manifest.digests = {name: file_digest(folder / name) for name in (TOKENIZER, VALIDATION)}
    return manifest


def _list_sources(cfg: DataConfig, network: Network) -> tuple[list[SourceFile], list[SourceFile], str]:
    validation = select(cfg.validation_files, "data.validation_files", cfg, network, split=None)
    files, notes = select_training(cfg, network, set(validation.files))
    size = tqdm.format_sizeof(sum(file.size or 0 for file in files), "B")
    used = f"{len(files):,} file{'s' * (len(files) > 1)}, {size}" if files else "the built-in sample"
    parts = [used, *notes, *(f"validation on {note}" for note in validation.notes)]
    return files, validation.files, f"Data: {'; '.join(parts)}"


def _should_stream(files: list[SourceFile], cfg: DataConfig, row_groups: RowGroups) -> bool:
    unfit = [file for file in files if file_format(file, cfg) != "parquet" or file.size is None]
    if cfg.stream and unfit:
        raise DataError(f"data.stream=true needs parquet that can be read in ranges, unlike {unfit[0].name}; unset it.")
    if cfg.stream is False or unfit or not (cfg.stream or sum(file.size or 0 for file in files) >= _STREAM_FROM_BYTES):
        return False
    largest = max(files, key=lambda file: file.size or 0)
    for file in (file for file in files if file is largest or not file.is_remote):
        layout = row_groups.layout(file)
        sizes = [layout.chunk(group).total_uncompressed_size for group in range(layout.metadata.num_row_groups)]
        if (size := max(sizes, default=0)) > _MAX_STREAMED_GROUP_BYTES:
            cause = f"{file.name} has a row group of {size / 2**20:,.0f} MiB of text, too large to stream"
            if cfg.stream:
                raise DataError(
                    f"{cause}; use data.stream=false to copy it into the run or rewrite it in smaller row groups."
                )
            log.warning("%s, so the data is copied into the run", cause)
            return False
    return True


def _streamed_pieces(files: list[SourceFile], row_groups: RowGroups) -> list[int]:
    # Local footers are cheap, and reading them all finds a broken file now and not days into the run.
    largest = max(files, key=lambda file: file.size or 0)
    groups = {f: row_groups.layout(f).metadata.num_row_groups for f in files if f is largest or not f.is_remote}
    pieces = count_pieces([file.size or 0 for file in files], (largest.size or 0) / max(1, groups[largest]))
    return [max(1, min(count, groups.get(file, count))) for file, count in zip(files, pieces, strict=True)]


def _copy(documents: Iterable[str], folder: Path, cfg: DataConfig) -> tuple[list[SourceFile], list[int], list[str]]:
    """Writes the shards. Returns them, their numbers of pieces, and a sample to hold out."""
    chars, documents = shards.measure(documents)
    limit = cfg.section_chars or shards.section_limit(chars)
    holdout = Holdout(cfg.validation_documents)
    sections = chain.from_iterable(shards.sections(text, limit) for text in documents)
    written = shards.write_shards((holdout.offer(s) for s in sections if not is_empty(s)), folder, "train", chars)
    # Shards but the last have equally many groups, and pieces of equally many groups are of about equal size.
    pieces = count_pieces([groups for _, groups in written], 1)
    return [file for file, _ in written], pieces, holdout.texts()


def _training_sample(order: Order, validation: list[str], enough_chars: int) -> Iterator[str]:
    """Training text from all over the corpus."""
    held_out = set(map(text_hash, validation))
    slots = list(range(order.pieces))
    chars, index = 0, 0
    while slots:
        unfinished = []
        for slot in slots:
            block = order.fetch(slot, index, stride=1)
            if block.slot != slot:
                continue
            if index + 1 < block.of:
                unfinished.append(slot)
            for text in order.documents(block).to_pylist():
                if not is_empty(text) and text_hash(text) not in held_out:
                    yield from shards.sections(text, _BPE_SECTION_CHARS)
                    chars += len(text)
            if chars >= enough_chars:
                return
        slots, index = unfinished, index + 1


class _Reading:
    """Reads files in full, and counts the empty documents that it leaves out."""

    def __init__(self, cfg: DataConfig, network: Network, scratch: Path) -> None:
        self.empty = 0
        self._read = lambda file: file_documents(file, cfg, network, scratch)

    def documents(self, files: list[SourceFile]) -> Iterator[str]:
        for file in tqdm(files, "Reading", unit="file", delay=2, leave=False, disable=None):
            yield from self.not_empty(self._read(file))

    def not_empty(self, texts: Iterable[str]) -> Iterator[str]:
        for text in texts:
            if is_empty(text):
                self.empty += 1
            else:
                yield text
