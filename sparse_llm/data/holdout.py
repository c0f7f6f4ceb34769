"""Chooses validation documents. Training skips them by the hash of their text, so duplicates cannot leak either."""

import heapq
import itertools
import math

import xxhash

from sparse_llm.data.formats.documents import is_empty
from sparse_llm.data.formats.row_groups import RowGroups
from sparse_llm.data.sources.source_file import SourceFile

MAX_SHARE = 0.02
_SAMPLED_GROUPS = 8
Cuts = dict[int, tuple[int, ...]]  # by hash: the documents of a source that were cut, with their sections


def text_hash(text: str) -> int:
    return xxhash.xxh3_64_intdigest(text.encode())


def other_cuts(held_out: list[set[int]], cuts: list[Cuts]) -> set[int]:
    """Sources may cut one document differently. Gives each source's forms of what another one holds a part of out."""
    hashes: set[int] = set()
    for own, own_cuts in zip(held_out, cuts, strict=True):
        wholes = own | {whole for whole, sections in own_cuts.items() if not own.isdisjoint(sections)}
        for whole, other in itertools.product(wholes, cuts):
            if other.get(whole) != own_cuts.get(whole):
                hashes.update(other.get(whole, [whole]))
    return hashes


class Holdout:
    """Keeps the texts with the lowest hashes: an even sample that does not depend on their order."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._heap: list[tuple[int, str]] = []
        self._kept: set[int] = set()
        self._distinct: set[int] = set()  # only as many as bear on the share

    def offer(self, text: str) -> str:
        key = text_hash(text)
        if len(self._distinct) < self._most / MAX_SHARE:
            self._distinct.add(key)
        if key not in self._kept and (len(self._heap) < self._most or key < -self._heap[0][0]):
            self._kept.add(key)
            heapq.heappush(self._heap, (-key, text))
            if len(self._heap) > self._most:
                self._kept.remove(-heapq.heappop(self._heap)[0])
        return text

    def texts(self, scale: float = 1.0) -> list[str]:
        """`scale` is how many times larger the corpus is than the part that was offered."""
        count = max(1, math.floor(len(self._distinct) * scale * MAX_SHARE))
        return [text for _, text in heapq.nlargest(count, self._heap)]


def sample_streamed(files: list[SourceFile], row_groups: RowGroups, most: int) -> list[str]:
    """Validation documents from a few row groups spread evenly over the files."""
    holdout = Holdout(most)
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
