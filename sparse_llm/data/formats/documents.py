"""Reads a file of any supported format as a stream of documents."""

import contextlib
import io
import logging
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chat_layouts import Chat
from sparse_llm.data.formats.chats import ChatText, render, warn_of_losses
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

log = logging.getLogger(__name__)

TextOrIds = str | bytes  # a document: its text, or its token ids in int32 without BOS and EOS


def read_documents(files: Any, text_column: str = "text", tokenizer: Any = None, **options: Any) -> Iterator[str]:
    """Yields the non-empty documents of files, folders, globs or URLs, in order and from all splits.

    The `tokenizer` renders chats. `options` are other fields of `DataConfig`, such as `encoding` or `text_unit`.
    """
    cfg = DataConfig(name="local", files=files, text_column=text_column, **options)
    cfg.check()
    network = Network(cfg)
    empty, lost = 0, Counter[str]()
    selection = select(files, "data.files", cfg, network, ALL)
    for note in selection.notes:
        if "leaving out" in note:
            log.warning("Reading %s", note)
    for file in selection.files:
        with contextlib.ExitStack() as stack:
            path = Path(file.path)
            if file.is_remote:
                path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "download"
                network.download(file.url(network.endpoint), path, file.size, file.etag)
            for text in file_documents(file, partial(open_binary, path), cfg, tokenizer, ALL, []):
                if isinstance(text, bytes):
                    raise _not_text(file.name)
                if is_empty(text):
                    empty += 1
                else:
                    lost.update(text.lost if isinstance(text, ChatText) else ())
                    yield text
    warn_of_losses(lost)
    if empty:
        log.warning("Skipped %d empty documents", empty)


def is_empty(document: TextOrIds | None) -> bool:
    return not document or document.isspace()


def file_format(file: SourceFile, cfg: DataConfig) -> str:
    if kind := cfg.format or format_of(file.name) or (is_named_for(file.name, cfg.text_column) and "text"):
        return kind
    raise DataError(f"{file.name}: the format cannot be inferred from the name; set it, as in data.format=json.")


def file_documents(
    file: SourceFile, opener: Opener, cfg: DataConfig, tokenizer: Any, split: str | None, notes: list[str]
) -> Iterator[TextOrIds]:
    """All documents of one file, the empty ones too. `split` and `notes` are for the members of an archive."""
    for document in parse(opener, file.name, file_format(file, cfg), cfg, split, notes):
        yield render(document, tokenizer, cfg.loss_on == "assistant") if isinstance(document, Chat) else document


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
    return DataError(f"{name} holds token ids, and text is needed here; name files of text.")
