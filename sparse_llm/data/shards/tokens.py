"""Token ids as a shard. Its groups depend on the ids and the document boundaries alone, not on the file's format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

from sparse_llm.data.errors import DataError
from sparse_llm.data.flags import PADDING
from sparse_llm.data.shards.shard import Shard, Window
from sparse_llm.data.tokenizer import Vocabulary

_MAX_GROUP_TOKENS = 1 << 19
_MAX_LOOK_AHEAD_TOKENS = 1 << 15  # for the end of a group's last document


class Ids(Protocol):
    count: int
    starts: Callable[[int, int], np.ndarray] | None  # of the documents between two tokens; None without an index

    def ids(self, start: int, end: int) -> np.ndarray: ...


def group_tokens_for(tokens: int) -> int:
    """A small corpus gets small groups, to have enough to shuffle. A power of two does not mind a rough count."""
    return 1 << min(max(tokens // 1024, min(4096, tokens // 16), 16), _MAX_GROUP_TOKENS).bit_length() - 1


@dataclass
class TokenShard:
    """A group has the documents that begin in a range of tokens. One that runs far beyond the range is cut there."""

    name: str
    source: Ids
    vocabulary: Vocabulary
    group_tokens: int

    @property
    def groups(self) -> int:
        return -(-self.source.count // self.group_tokens)

    def windows(self, group: int) -> Iterator[Window]:
        count, reach = self.source.count, min(self.group_tokens, _MAX_LOOK_AHEAD_TOKENS)
        low, high = group * self.group_tokens, min((group + 1) * self.group_tokens, count)
        first, last = max(low - 1, 0), min(high + reach, count)
        ids = checked(self.source.ids(first, last), self.vocabulary, self.name)
        inner = self.source.starts(low, last) if self.source.starts else first + self._starts_in(ids)
        starts = np.unique(np.concatenate([[0], inner, [count]]))

        def boundary(at: int) -> int:
            following = int(starts[np.searchsorted(starts, at)])
            return following if following < at + reach else at

        begin, end = boundary(low), boundary(high)
        if begin < end:
            edges = np.concatenate([[begin], starts[(starts > begin) & (starts < end)], [end]])
            yield Window(bare_documents(ids, edges - first, self.vocabulary), 1.0)

    def buffer_bytes(self) -> int:
        return 0

    def _starts_in(self, ids: np.ndarray) -> np.ndarray:
        is_start = ids[:-1] == self.vocabulary.eos
        for bos in set(self.vocabulary.bos[:1]) - {self.vocabulary.eos}:
            is_start |= ids[1:] == bos
        return np.flatnonzero(is_start) + 1


class IdsInMemory:
    """A small table's `input_ids`, end to end, so that it gives the order of a token file."""

    def __init__(self, table: Shard, name: str, drops_padding: bool) -> None:
        windows = (window for group in range(table.groups) for window in table.windows(group))
        documents = [_as_ids(window.documents, name) for window in windows]
        self._ids, edges = _joined([document for some in documents for document in some], drops_padding)
        self.count = len(self._ids)
        self.starts: Callable[[int, int], np.ndarray] | None = lambda *span: edges[slice(*np.searchsorted(edges, span))]

    def ids(self, start: int, end: int) -> np.ndarray:
        return self._ids[start:end]


@dataclass
class IdsTable:
    """A large table's `input_ids`, read by row group as text is."""

    name: str
    table: Shard
    vocabulary: Vocabulary
    drops_padding: bool

    @property
    def groups(self) -> int:
        return self.table.groups

    def windows(self, group: int) -> Iterator[Window]:
        return (Window(self._bare(documents), end) for documents, end in self.table.windows(group))

    def buffer_bytes(self) -> int:
        return self.table.buffer_bytes()

    def _bare(self, documents: pa.Array) -> pa.Array:
        ids, edges = _joined(_as_ids(documents, self.name), self.drops_padding)
        return bare_documents(checked(ids, self.vocabulary, self.name), edges, self.vocabulary)


def checked(ids: np.ndarray, vocabulary: Vocabulary, name: str) -> np.ndarray:
    """As int32."""
    if len(ids) and not 0 <= ids.min() <= ids.max() < vocabulary.size:
        raise DataError(
            f"{name} has the id {min(ids.min(), 0) or ids.max():,}, beyond the vocabulary of {vocabulary.size:,}; "
            "set data.tokenizer to the tokenizer that wrote it."
        )
    return ids.astype(np.int32, copy=False)


def bare_documents(ids: np.ndarray, edges: np.ndarray, vocabulary: Vocabulary) -> pa.Array:
    """The ids between each two edges, without BOS, EOS or padding at either end. Writers differ in those."""
    is_content = np.ones(len(ids), bool)
    for special in vocabulary.frame:
        is_content &= ids != special
    content = np.append(np.flatnonzero(is_content), 0)
    places = np.searchsorted(content[:-1], edges)
    starts = 4 * content[places[:-1]]
    ends = np.where(places[1:] > places[:-1], 4 * content[places[1:] - 1] + 4, starts)
    raw = ids.tobytes()
    return pa.array([raw[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)], pa.large_binary())


def _as_ids(documents: pa.Array, name: str) -> list[bytes]:
    values = documents.to_pylist()
    if documents.type != pa.large_binary() and any(values):
        raise DataError(f"{name} holds text, and other files of its source hold token ids; name each in data.mix.")
    return [value or b"" for value in values]


def _joined(documents: list[bytes], drops_padding: bool) -> tuple[np.ndarray, np.ndarray]:
    ids, edges = np.frombuffer(b"".join(documents), np.int32), np.cumsum([0, *map(len, documents)]) // 4
    if not len(padding := np.flatnonzero(ids >= PADDING)):
        return ids, edges
    return (
        (np.delete(ids, padding), edges - np.searchsorted(padding, edges)) if drops_padding else (ids % PADDING, edges)
    )
