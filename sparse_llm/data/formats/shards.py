"""Copies documents into small parquet row groups, so that any format can be shuffled and resumed by seeking."""

from collections.abc import Iterable, Iterator
from itertools import chain, count
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sparse_llm.data.sources.source_file import SourceFile

SCHEMA = pa.schema([("text", pa.large_string())])

# A small corpus gets small sections and row groups, to have enough of both to shuffle and to hold some out.
_LOOK_AHEAD_CHARS = 1 << 26
_GROUPS = 1024


def measure(documents: Iterable[str]) -> tuple[int, Iterator[str]]:
    """Returns the corpus size in characters, and an iterator over all its documents.

    The size is capped at `_LOOK_AHEAD_CHARS`, above which it changes nothing.
    """
    rest = iter(documents)
    head, chars = [], 0
    for text in rest:
        head.append(text)
        chars += len(text)
        if chars >= _LOOK_AHEAD_CHARS:
            break
    return min(chars, _LOOK_AHEAD_CHARS), chain(iter(head), rest)


def section_limit(corpus_chars: int) -> int:
    """The maximum section length, in characters.

    It is lower for a small corpus: a small run reads few tokens per step, so its lanes would otherwise stay in the same
    few books for hundreds of steps.
    """
    if corpus_chars >= _LOOK_AHEAD_CHARS:
        return 1 << 18
    return max(corpus_chars // _GROUPS, min(8192, corpus_chars // 8), 16)


def sections(text: str, limit: int) -> Iterator[str]:
    """Splits a long document after a paragraph, or else a line or a word. The sections join up to the document."""
    start, end_of_words = 0, len(text.rstrip())
    while end_of_words - start > limit:
        end = start + limit
        for mark in ("\n\n", "\n", " "):
            if (found := text.rfind(mark, start + limit // 2, end)) >= 0:
                end = found + len(mark)
                break
        yield text[start:end]
        start = end
    yield text[start:]


def write_shards(texts: Iterable[str], folder: Path, stem: str, corpus_chars: int) -> list[tuple[SourceFile, int]]:
    """Returns each file, named relative to `folder`, with its number of row groups."""
    groups = _groups(texts, max(1, corpus_chars // _GROUPS))
    shards = []
    for index in count():
        if (first := next(groups, None)) is None:
            break
        path = folder / f"{stem}-{index:05d}.parquet"
        options = {"use_dictionary": False, "write_statistics": False, "write_page_checksum": True}
        with pq.ParquetWriter(path, SCHEMA, compression="zstd", **options) as writer:
            written = 0
            for group in chain([first], groups):
                writer.write_table(pa.table([group], schema=SCHEMA))
                written += 1
                if written == _GROUPS:
                    break
        shards.append((SourceFile(path.name, path.stat().st_size), written))
    return shards


def _groups(texts: Iterable[str], group_chars: int) -> Iterator[list[str]]:
    group, chars = [], 0
    for text in texts:
        group.append(text)
        chars += len(text)
        if chars >= group_chars:
            yield group
            group, chars = [], 0
    if group:
        yield group
