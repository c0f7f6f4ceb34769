"""Prepares one source: lists and pins its files, copies what cannot be streamed, and holds out validation text."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from tqdm import tqdm

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats import shards
from sparse_llm.data.formats.chats import ChatText
from sparse_llm.data.formats.documents import file_documents, file_format, is_empty
from sparse_llm.data.formats.row_groups import RowGroupReader
from sparse_llm.data.holdout import Holdout, SectionHashes, sample_streamed, text_hash
from sparse_llm.data.manifest import Part, settings_of
from sparse_llm.data.sample import sample_documents
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.pinning import with_digest
from sparse_llm.data.sources.selection import select, select_training
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.stream.order import DocumentOrder, count_pieces

log = logging.getLogger(__name__)

_STREAM_FROM_BYTES = 256 << 20
_MAX_STREAMED_GROUP_BYTES = 32 << 20  # every lane holds one in memory


@dataclass
class SourceReader:
    """Reads a source's files in full, counting empty documents and noting whether there are chats."""

    cfg: DataConfig
    network: Network
    folder: Path
    tokenizer: Any  # renders chats
    empty: int = 0
    chats: bool = False
    ends_in_chats: bool = False

    def documents(self, files: list[SourceFile]) -> Iterator[str]:
        for file in tqdm(files, "Reading", unit="file", delay=2, leave=False, disable=None):
            yield from self.not_empty(file_documents(file, self.cfg, self.network, self.tokenizer, self.folder))

    def not_empty(self, texts: Iterable[str]) -> Iterator[str]:
        for text in texts:
            if isinstance(text, ChatText):
                end = self.tokenizer.eos_token
                self.chats = True
                self.ends_in_chats |= end in text.strip().removeprefix(end).removesuffix(end)
            if is_empty(text):
                self.empty += 1
            else:
                yield text

    def validation(self, files: list[SourceFile]) -> list[str]:
        texts = list(self.documents(files))
        if files and not texts:
            raise DataError("data.validation_files holds no text; check the files and data.text_column.")
        return texts


@dataclass
class PreparedSource:
    part: Part
    validation: list[str]
    order: DocumentOrder
    text_bytes: float  # for a streamed source, an estimate
    cuts: SectionHashes


def list_files(
    cfg: DataConfig, network: Network, taken: Iterable[SourceFile]
) -> tuple[list[SourceFile], list[SourceFile], str]:
    """Returns the training files (except those `taken` for validation), the validation files, and a summary line."""
    validation = select(cfg.validation_files, "data.validation_files", cfg, network, split=None)
    files, notes = select_training(cfg, network, {*validation.files, *taken})
    size = tqdm.format_sizeof(sum(file.size or 0 for file in files), "B")
    used = f"{len(files):,} file{'s' * (len(files) > 1)}, {size}" if files else "the built-in sample"
    parts = [used, *notes, *(f"validation on {note}" for note in validation.notes)]
    return files, validation.files, "; ".join(parts)


def prepare_part(
    reader: SourceReader,
    files: list[SourceFile],
    validation_files: list[SourceFile],
    given: list[str],
    index: int | None,
) -> PreparedSource:
    """`index` is the source's position in a mixture, or None. `given` is the validation text of the whole mixture."""
    cfg, suffix = reader.cfg, "" if index is None else f"-{index}"
    row_groups = RowGroupReader(reader.network, cfg.text_column)
    streamed = _should_stream(files, cfg, row_groups)
    files = [with_digest(file, streamed) for file in files]
    validation_files = [with_digest(file, streamed) for file in validation_files]
    validation = reader.validation(validation_files)
    copy = _ShardWriter(cfg, with_cuts=index is not None)
    if streamed:
        train, pieces = files, _streamed_pieces(files, row_groups)
        validation = validation or sample_streamed(files, row_groups, cfg.validation_documents)
    else:
        if (size := sum(file.size or 0 for file in files)) >= _STREAM_FROM_BYTES:
            log.info("Copying %.1f GB into the run; only parquet can be streamed in place", size / 1e9)
        documents = reader.not_empty(sample_documents()) if cfg.name == "sample" else reader.documents(files)
        # Held-out documents are matched here, before the copy splits long ones into sections.
        held_out = {*validation, *given}
        train, pieces = copy.write(
            (text for text in documents if text not in held_out), reader.folder, f"train{suffix}"
        )
        validation = validation or copy.holdout.texts()
        row_groups = RowGroupReader(reader.network, "text")
    if not validation:
        raise DataError(f"data.{'repo' if cfg.repo else 'files'} holds no text; check it and data.text_column.")
    if reader.empty:
        log.warning("Skipped %d empty documents", reader.empty)
    part = Part(settings_of(cfg), files + validation_files, streamed, train, pieces, reader.empty)
    part.validation = f"validation{suffix}.parquet"
    part.chats, part.ends_in_chats = reader.chats, reader.ends_in_chats
    order = DocumentOrder(part.train_files(reader.folder), pieces, row_groups, seed=0)
    return PreparedSource(
        part, validation, order, _streamed_bytes(files, row_groups) if streamed else copy.bytes, copy.cuts
    )


def _should_stream(files: list[SourceFile], cfg: DataConfig, row_groups: RowGroupReader) -> bool:
    unfit = [file for file in files if file_format(file, cfg) != "parquet" or file.size is None]
    if cfg.stream and unfit:
        raise DataError(f"data.stream=true needs parquet that can be read in ranges, unlike {unfit[0].name}; unset it.")
    if cfg.stream is False or unfit or not (cfg.stream or sum(file.size or 0 for file in files) >= _STREAM_FROM_BYTES):
        return False
    largest = max(files, key=lambda file: file.size or 0)
    for file in (file for file in files if file is largest or not file.is_remote):
        layout = row_groups.layout(file)
        if layout.may_hold_chats:
            if cfg.stream:
                raise DataError(f"{file.name} holds chats, which cannot be streamed; use data.stream=false.")
            return False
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


def _streamed_pieces(files: list[SourceFile], row_groups: RowGroupReader) -> list[int]:
    # Local footers are cheap, and reading them all finds a broken file now and not days into the run.
    largest = max(files, key=lambda file: file.size or 0)
    groups = {f: row_groups.layout(f).metadata.num_row_groups for f in files if f is largest or not f.is_remote}
    pieces = count_pieces([file.size or 0 for file in files], (largest.size or 0) / max(1, groups[largest]))
    return [max(1, min(count, groups.get(file, count))) for file, count in zip(files, pieces, strict=True)]


def _streamed_bytes(files: list[SourceFile], row_groups: RowGroupReader) -> float:
    """Estimates the bytes of text, assuming that all files compress like the largest."""
    largest = max(files, key=lambda file: file.size or 0)
    layout = row_groups.layout(largest)
    text = sum(layout.chunk(group).total_uncompressed_size for group in range(layout.metadata.num_row_groups))
    return text * sum(file.size or 0 for file in files) / (largest.size or 1)


class _ShardWriter:
    def __init__(self, cfg: DataConfig, with_cuts: bool) -> None:
        self.holdout = Holdout(cfg.validation_documents)
        self.cuts: SectionHashes = {}
        self.bytes = 0
        self._limit, self._with_cuts = cfg.section_chars, with_cuts

    def write(self, documents: Iterable[str], folder: Path, stem: str) -> tuple[list[SourceFile], list[int]]:
        """Returns the shards, and the number of pieces in each."""
        chars, documents = shards.measure(documents)
        limit = self._limit or shards.section_limit(chars)
        sections = chain.from_iterable(self._sections(text, limit) for text in documents)
        written = shards.write_shards(map(self.holdout.offer, sections), folder, stem, chars)
        # Row groups are of about equal size, so their count stands in for a shard's size.
        return [file for file, _ in written], count_pieces([groups for _, groups in written], 1)

    def _sections(self, text: str, limit: int) -> list[str]:
        self.bytes += len(text.encode())
        sections = [text] if isinstance(text, ChatText) else list(shards.sections(text, limit))
        if len(sections) > 1 and self._with_cuts:
            self.cuts[text_hash(text)] = tuple(map(text_hash, sections))
        return [section for section in sections if not is_empty(section)]
