"""Chooses validation documents. Training skips them by the hash of their text, so duplicates cannot leak either."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from sparse_llm.data.formats.chats import ChatText
from sparse_llm.data.formats.columns import INPUT_IDS, SPANS
from sparse_llm.data.formats.documents import TextOrIds, is_empty
from sparse_llm.data.formats.read_arrow import arrow_errors
from sparse_llm.data.shards.reader import ShardReader
from sparse_llm.data.sources.source_file import SourceFile

MAX_HELD_OUT_FRACTION = 0.02
_SAMPLED_GROUPS = 8
T = TypeVar("T", bound=TextOrIds)
SectionHashes = dict[int, tuple[int, ...]]  # hash of a document that was split -> hashes of its sections


def as_bytes(document: TextOrIds) -> bytes:
    return document if isinstance(document, bytes) else document.encode()


def text_hash(document: TextOrIds) -> int:
    return xxhash.xxh3_64_intdigest(as_bytes(document))


def held_out_in_other_sources(held_out: list[set[int]], cuts: list[SectionHashes]) -> set[int]:
    """Hashes that must also be held out because sources can split the same document into different sections.

    If one source holds out a document or any section of it, this returns the other sources' versions of that document.
    """
    hashes: set[int] = set()
    for own, own_cuts in zip(held_out, cuts, strict=True):
        wholes = own | {whole for whole, sections in own_cuts.items() if not own.isdisjoint(sections)}
        for whole, other in itertools.product(wholes, cuts):
            if other.get(whole) != own_cuts.get(whole):
                hashes.update(other.get(whole, [whole]))
    return hashes


class Holdout:
    """Keeps the texts with the lowest hashes: a uniform sample that does not depend on their order."""

    def __init__(self, max_documents: int) -> None:
        self._max_documents = max_documents
        self._offered = 0
        self._heap: list[tuple[int, TextOrIds]] = []
        self._kept: set[int] = set()
        self._distinct: set[int] = set()  # capped at the count where the fraction stops being the limit

    def offer(self, text: T) -> T:
        key = text_hash(text)
        self._offered += 1
        if len(self._distinct) < self._max_documents / MAX_HELD_OUT_FRACTION:
            self._distinct.add(key)
        if key not in self._kept and (len(self._heap) < self._max_documents or key < -self._heap[0][0]):
            self._kept.add(key)
            heapq.heappush(self._heap, (-key, text))
            if len(self._heap) > self._max_documents:
                self._kept.remove(-heapq.heappop(self._heap)[0])
        return text

    def texts(self, scale: float = 1.0) -> list[TextOrIds]:
        """`scale` is how many times larger the corpus is than the part that was offered."""
        if 2 * len(self._distinct) < self._offered:  # mostly repeats, so the rest may have nothing new
            scale = 1
        count = max(1, math.floor(len(self._distinct) * scale * MAX_HELD_OUT_FRACTION))
        return [text for _, text in heapq.nlargest(count, self._heap)]


def sample_streamed(
    files: list[SourceFile], sizes: list[int], shards: ShardReader, max_documents: int
) -> tuple[list[TextOrIds], float]:
    """Validation documents from a few windows spread evenly over the files, and an estimate of all documents' bytes."""
    holdout = Holdout(max_documents)
    seen: set[tuple[SourceFile, int]] = set()
    sampled_size, document_bytes = 0.0, 0
    for i in range(_SAMPLED_GROUPS):
        index, within = divmod((i + 0.5) * len(files) / _SAMPLED_GROUPS, 1)
        shard = shards.open(file := files[int(index)])
        if shard.groups and (file, group := int(within * shard.groups)) not in seen:
            seen.add((file, group))
            for documents, end in itertools.islice(shard.windows(group), 1):
                shards.check_kind(documents, file)
                sampled_size += end * sizes[int(index)] / shard.groups
                for document in itertools.filterfalse(is_empty, documents.to_pylist()):
                    document_bytes += len(as_bytes(holdout.offer(document)))
    scale = sum(sizes) / max(sampled_size, 1)
    return holdout.texts(scale), document_bytes * scale


def as_table(documents: Sequence[TextOrIds], with_spans: bool) -> pa.Table:
    """Documents as the run's data folder stores them."""
    columns = {"text": pa.array([d if isinstance(d, str) else None for d in documents], pa.large_string())}
    if bytes in map(type, documents):
        ids = [np.frombuffer(d, np.int32) if isinstance(d, bytes) else None for d in documents]
        columns[INPUT_IDS] = pa.array(ids, pa.large_list(pa.int32()))
    if with_spans:
        columns[SPANS] = pa.array([getattr(d, "spans", None) for d in documents], pa.large_list(pa.int32()))
    return pa.table(columns)


def read_held_out(path: Path) -> Iterator[TextOrIds]:
    with arrow_errors(str(path)), pq.ParquetFile(path) as file:
        for row in (row for batch in file.iter_batches(256, use_threads=False) for row in batch.to_pylist()):
            is_text = row["text"] is not None
            yield ChatText(row["text"], row.get(SPANS)) if is_text else np.array(row[INPUT_IDS], np.int32).tobytes()
