"""Reads a file of any supported format as a stream of documents."""

import contextlib
import io
import logging
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chats import Chat, render
from sparse_llm.data.formats.decoding import Opener, read_text
from sparse_llm.data.formats.read_arrow import arrow_documents, parquet_documents
from sparse_llm.data.formats.read_csv import csv_documents
from sparse_llm.data.formats.read_json import json_documents
from sparse_llm.data.formats.read_plain import plain_documents
from sparse_llm.data.formats.read_tar import tar_members
from sparse_llm.data.sources.declared import ALL
from sparse_llm.data.sources.kinds import format_of
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.selection import select
from sparse_llm.data.sources.source_file import SourceFile

log = logging.getLogger(__name__)


def read_documents(files: Any, text_column: str = "text", tokenizer: Any = None, **options: Any) -> Iterator[str]:
    """Yields the non-empty documents of files, folders, globs or URLs, in order and from all splits.

    The `tokenizer` renders chats. `options` are other fields of `DataConfig`, such as `encoding` or `text_unit`.
    """
    cfg = DataConfig(name="local", files=files, text_column=text_column, **options)
    cfg.check()
    network = Network(cfg)
    empty = 0
    selection = select(files, "data.files", cfg, network, ALL)
    for note in selection.notes:
        if "leaving out" in note:
            log.warning("Reading %s", note)
    for file in selection.files:
        for text in file_documents(file, cfg, network, tokenizer):
            if is_empty(text):
                empty += 1
            else:
                yield text
    if empty:
        log.warning("Skipped %d empty documents", empty)


def is_empty(text: str) -> bool:
    return not text or text.isspace()


def file_format(file: SourceFile, cfg: DataConfig) -> str:
    if kind := cfg.format or format_of(file.name):
        return kind
    raise DataError(f"{file.name}: the format cannot be inferred from the name; set it, as in data.format=json.")


def file_documents(
    file: SourceFile, cfg: DataConfig, network: Network, tokenizer: Any, scratch: Path | None = None
) -> Iterator[str]:
    """All documents of one file, the empty ones too. A remote file is first downloaded into `scratch`."""
    kind, path = file_format(file, cfg), Path(file.path)
    with contextlib.ExitStack() as stack:
        if file.is_remote:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=scratch))) / "download"
            network.download(file.url(network.endpoint), path, file.size, file.etag)
        for document in _documents(str(path), file.name, kind, cfg):
            yield render(document, tokenizer) if isinstance(document, Chat) else document


def _documents(path: str, name: str, kind: str, cfg: DataConfig) -> Iterator[str | Chat]:
    if kind in ("parquet", "arrow"):
        yield from (parquet_documents if kind == "parquet" else arrow_documents)(path, name, cfg.text_column)
    elif kind == "tar":
        for member, member_kind, content in tar_members(partial(_open, path), name, cfg.text_column):
            yield from _decoded(partial(_open, content), member, member_kind, cfg)
    else:
        yield from _decoded(partial(_open, path), name, kind, cfg)


def _open(source: str | bytes) -> io.BufferedReader:
    return open(source, "rb") if isinstance(source, str) else io.BufferedReader(io.BytesIO(source))


def _decoded(opener: Opener, name: str, kind: str, cfg: DataConfig) -> Iterator[str | Chat]:
    chunks = read_text(opener, name, cfg.encoding)
    if kind == "json":
        return json_documents(chunks, name, cfg.text_column)
    if kind == "text":
        return plain_documents(chunks, cfg.text_unit)
    return csv_documents(chunks, name, cfg.text_column, "\t" if kind == "tsv" else ",", cfg.csv_quotes)
