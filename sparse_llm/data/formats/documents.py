"""Reads a file of any supported format as a stream of documents."""

import io
import json
import logging
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xxhash
import zstandard
from tqdm import tqdm

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chat_layouts import Chat
from sparse_llm.data.formats.chats import ChatText, render
from sparse_llm.data.formats.decoding import Opener, read_text
from sparse_llm.data.formats.read_arrow import arrow_documents, parquet_documents
from sparse_llm.data.formats.read_csv import csv_documents
from sparse_llm.data.formats.read_json import json_documents
from sparse_llm.data.formats.read_plain import plain_documents
from sparse_llm.data.formats.read_tar import tar_members
from sparse_llm.data.sources.declared import ALL
from sparse_llm.data.sources.kinds import format_of, is_named_for
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.selection import select
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.durable import create_atomically

log = logging.getLogger(__name__)

TextOrIds = str | bytes  # a document: its text, or its token ids in int32 without BOS and EOS


def read_documents(files: Any, text_column: str = "text", tokenizer: Any = None, **options: Any) -> Iterator[str]:
    """Yields the non-empty documents of files, folders, globs or URLs, in order and from all splits.

    The `tokenizer` renders chats. `options` are other fields of `DataConfig`, such as `encoding` or `text_unit`.
    """
    cfg = DataConfig(name="local", files=files, text_column=text_column, **options)
    cfg.check()
    selection = select(files, "data.files", cfg, network := Network(cfg), ALL)
    if selection.leaves_out:
        log.warning("Reading %s", "; ".join(selection.notes))
    with tempfile.TemporaryDirectory() as folder:
        reader = DocumentReader(cfg, network, Path(folder), tokenizer)
        yield from reader.documents(selection.files, ALL)
    reader.warn()


@dataclass
class DocumentReader:
    """Reads files in full. It counts the empty documents, and notes whether there are chats."""

    cfg: DataConfig
    network: Network
    fetched: Path  # a folder for the text of remote files
    tokenizer: Any  # renders chats

    def __post_init__(self) -> None:
        self.empty, self.chats, self.answers = 0, False, False
        self.lost = Counter[str]()  # the parts of chats that are left out, and of how many
        self.notes: list[str] = []  # what was left out of archives

    def documents(self, files: list[SourceFile], split: str | None) -> Iterator[str]:
        for file in tqdm(files, "Reading", unit="file", delay=2, leave=False, disable=None):
            path = file.on_disk()
            yield from self.not_empty(self._read(file, Path(path), split) if path else self._fetched(file, split))

    def not_empty(self, texts: Iterable[str]) -> Iterator[str]:
        for text in texts:
            if isinstance(text, ChatText):
                self.chats = True
                self.answers |= bool(text.spans)
                self.lost.update(text.lost)
            if is_empty(text):
                self.empty += 1
            else:
                yield text

    def warn(self) -> None:
        if self.empty:
            log.warning("Skipped %d empty documents", self.empty)
        if self.lost:
            parts = ", ".join(f"{what} in {chats:,} chats" for what, chats in sorted(self.lost.items()))
            log.warning("Warning: training leaves out %s; to keep a part, change the rows or the template.", parts)

    def _read(self, file: SourceFile, path: Path, split: str | None) -> Iterator[str]:
        cfg = self.cfg
        for found in parse(partial(open_binary, path), file.name, file_format(file, cfg), cfg, split, self.notes):
            if isinstance(found, bytes):
                raise _not_text(file.name)
            yield render(found, self.tokenizer, cfg.loss_on == "assistant") if isinstance(found, Chat) else found

    def _fetched(self, file: SourceFile, split: str | None) -> Iterator[str]:
        key = xxhash.xxh3_128_hexdigest(json.dumps([asdict(file), self.cfg.defining(), split]).encode())
        kept, download = (self.fetched / f"{key}.{end}" for end in ("zst", "download"))

        def keep(path: Path) -> None:
            with zstandard.open(path, "wt", encoding="utf-8") as lines:
                for text in self._read(file, download, split):
                    lines.write(json.dumps([text, getattr(text, "__dict__", None)], ensure_ascii=False) + "\n")

        if not kept.exists() or file.size is None:  # without a size, nothing shows that a URL still has that file
            self.network.download(file.url(self.network.endpoint), download, file.size, file.etag)
            try:
                create_atomically(kept, keep)
            finally:
                download.unlink()
        with zstandard.open(kept, "rt", encoding="utf-8") as lines:
            yield from (ChatText(text, **chat) if chat else text for text, chat in map(json.loads, lines))


def is_empty(document: TextOrIds | None) -> bool:
    return not document or document.isspace()


def file_format(file: SourceFile, cfg: DataConfig) -> str:
    if kind := cfg.format or format_of(file.name) or (is_named_for(file.name, cfg.text_column) and "text"):
        return kind
    raise DataError(f"{file.name}: the format cannot be inferred from the name; set it, as in data.format=json.")


def parse(
    opener: Opener, name: str, kind: str, cfg: DataConfig, split: str | None, notes: list[str]
) -> Iterator[TextOrIds | Chat]:
    if kind == "tokens":
        raise _not_text(name)
    if kind in ("parquet", "arrow"):
        yield from (parquet_documents if kind == "parquet" else arrow_documents)(opener, name, cfg.text_column)
    elif kind == "tar":
        for member, member_kind, content in tar_members(opener, name, cfg, split, notes):
            yield from parse(partial(open_binary, content), member, member_kind, cfg, split, notes)
    elif kind == "json":
        yield from json_documents(read_text(opener, name, cfg.encoding), name, cfg.text_column)
    elif kind == "text":
        yield from plain_documents(read_text(opener, name, cfg.encoding), cfg.text_unit)
    else:
        separator = "\t" if kind == "tsv" else ","
        yield from csv_documents(
            read_text(opener, name, cfg.encoding), name, cfg.text_column, separator, cfg.csv_quotes
        )


def open_binary(source: Path | bytes) -> io.BufferedReader:
    return io.BufferedReader(io.BytesIO(source)) if isinstance(source, bytes) else source.open("rb")


def _not_text(name: str) -> DataError:
    return DataError(f"{name} holds token ids, and text is needed here; name files of text, or those of ids alone.")
