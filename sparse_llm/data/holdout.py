"""Chooses validation documents. Training skips them by the hash of their text, so duplicates cannot leak either."""

import heapq
import itertools
import math

import xxhash

from sparse_llm.data.formats.documents import is_empty
from sparse_llm.data.formats.row_groups import RowGroupReader
from sparse_llm.data.sources.source_file import SourceFile

MAX_HELD_OUT_FRACTION = 0.02
_SAMPLED_GROUPS = 8
SectionHashes = dict[int, tuple[int, ...]]  # hash of a document that was split -> hashes of its sections


def text_hash(text: str) -> int:
    return xxhash.xxh3_64_intdigest(text.encode())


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
        self._heap: list[tuple[int, str]] = []
        self._kept: set[int] = set()
        self._distinct: set[int] = set()  # capped at the count where the fraction stops being the limit

    def offer(self, text: str) -> str:
        key = text_hash(text)
        if len(self._distinct) < self._max_documents / MAX_HELD_OUT_FRACTION:
            self._distinct.add(key)
        if key not in self._kept and (len(self._heap) < self._max_documents or key < -self._heap[0][0]):
            self._kept.add(key)
            heapq.heappush(self._heap, (-key, text))
            if len(self._heap) > self._max_documents:
                self._kept.remove(-heapq.heappop(self._heap)[0])
        return text

    def texts(self, scale: float = 1.0) -> list[str]:
        """`scale` is how many times larger the corpus is than the part that was offered."""
        count = max(1, math.floor(len(self._distinct) * scale * MAX_HELD_OUT_FRACTION))
        return [text for _, text in heapq.nlargest(count, self._heap)]


def sample_streamed(files: list[SourceFile], row_groups: RowGroupReader, max_documents: int) -> list[str]:
    """Validation documents from a few row groups spread evenly over the files."""
    holdout = Holdout(max_documents)
    seen: set[tuple[SourceFile, int]] = set()
    sampled_bytes = 0.0
    for i in range(_SAMPLED_GROUPS):
        index, within = divmod((i + 0.5) * len(files) / _SAMPLED_GROUPS, 1)
        file = files[int(index)]
        groups = row_groups.layout(file).metadata.num_row_groups
        if groups and (file, group := int(within * groups)) not in seen:
            seen.add((file, group))
            sampled_bytes += (file.size or 0) / groups
            for text in row_groups.decode(row_groups.fetch(file, group)).to_pylist():
                if not is_empty(text):
                    holdout.offer(text)
    return holdout.texts(sum(file.size or 0 for file in files) / max(sampled_bytes, 1))
