"""The shuffled order of the documents, which depends only on the data and the seed.

Each shard is divided into pieces of about equal size: piece `j` of `n` is its groups `j, j + n, ...`. This needs only
the file sizes, so start-up does not read thousands of parquet footers. An epoch is a permutation of the pieces.
Concatenating the epochs gives an endless sequence of pieces, and an index into it is called a slot. Lane `l` of `L`
reads slots `l, l + L, ...`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import count

import numpy as np
import pyarrow as pa
import xxhash

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chats import ChatText
from sparse_llm.data.formats.columns import SPANS
from sparse_llm.data.formats.documents import TextOrIds
from sparse_llm.data.shards.reader import ShardReader
from sparse_llm.data.sources.source_file import SourceFile

_TARGET_PIECES = 4096
_MAX_PIECE_BYTES = 256 << 20


def count_pieces(sizes: list[int], group_bytes: float) -> list[int]:
    """The number of pieces in each file.

    Pieces are small enough to keep the lanes balanced, and large enough to be worth reading a footer for.
    """
    piece_bytes = max(group_bytes, min(_MAX_PIECE_BYTES, sum(sizes) / _TARGET_PIECES), 1)
    return [max(1, round(size / piece_bytes)) for size in sizes]


def permutation(count: int, *key: int | str) -> np.ndarray:
    if count < 2:
        return np.arange(count)
    # NumPy keeps the raw stream of PCG64 the same across versions, but not `Generator.permutation`.
    seed = xxhash.xxh3_64_intdigest("/".join(map(str, key)).encode())
    return np.random.PCG64(seed).random_raw(count).argsort(kind="stable")


@dataclass(frozen=True)
class Block:
    """One window of a shard, with its position in the shuffled order."""

    slot: int
    group: int  # among the groups of the slot's piece
    groups_in_piece: int
    offset: int  # the documents of its group that come before it
    part: tuple[float, float]  # where it begins and ends, as fractions of its group
    unshuffled: pa.Array
    shuffle: np.ndarray

    def __len__(self) -> int:
        return len(self.shuffle)

    def documents(self, start: int = 0, end: int | None = None) -> list[TextOrIds]:
        rows = self.unshuffled.take(self.shuffle[start:end]).to_pylist()
        return [ChatText(row["text"], row[SPANS]) if isinstance(row, dict) else row for row in rows]

    def progress(self, document: int) -> tuple[float, float]:
        """How much of the piece comes before this document of the block, and how much the document is."""
        start, end = self.part
        before = self.group + start + (end - start) * document / len(self)
        return before / self.groups_in_piece, (end - start) / len(self) / self.groups_in_piece


class DocumentOrder:
    def __init__(self, files: list[SourceFile], pieces: list[int], shards: ShardReader, seed: int) -> None:
        self.pieces = sum(pieces)
        self.is_remote = any(file.is_remote for file in files)
        self.network = shards.network
        self._shards = shards
        self._files = files
        self._counts = pieces
        self._ends = np.cumsum(pieces)
        self._seed = seed
        self._epoch = lru_cache(4)(lambda epoch: permutation(self.pieces, seed, "pieces", epoch))

    def blocks(self, slot: int, group: int, document: int, stride: int) -> Iterator[Block]:
        """A lane's blocks without end, from the one that has this document. Its slots are `stride` apart."""
        empty_slots = 0
        for at in count(slot, stride):
            empty_slots += 1
            for block in self.piece(at, group, document) if at == slot else self.piece(at):
                empty_slots = 0
                yield block
            if empty_slots >= self.max_empty_slots:
                raise no_training_text()

    def piece(self, slot: int, first_group: int = 0, first_document: int = 0) -> Iterator[Block]:
        epoch, place = divmod(slot, self.pieces)
        piece = int(self._epoch(epoch)[place])
        which = int(np.searchsorted(self._ends, piece, side="right"))
        file, step = self._files[which], self._counts[which]
        shard = self._shards.open(file)
        groups = range(piece - int(self._ends[which]) + step, shard.groups, step)
        shuffled = permutation(len(groups), self._seed, "groups", slot)
        for group in range(first_group, len(groups)):
            offset, start = 0, 0.0
            for documents, end in shard.windows(groups[shuffled[group]]):
                self._shards.check_kind(documents, file)
                if len(documents) and (group > first_group or offset + len(documents) > first_document):
                    shuffle = permutation(
                        len(documents), self._seed, "documents", slot, group, *[offset] * bool(offset)
                    )
                    yield Block(slot, group, len(groups), offset, (start, end), documents, shuffle)
                offset, start = offset + len(documents), end

    @property
    def max_empty_slots(self) -> int:
        """A lane that finds no text in this many slots will never find any."""
        return 64 * self.pieces


def no_training_text() -> DataError:
    return DataError(
        "data.files has no text left to train on after removing empty documents and those also in validation; "
        "add text, or give other text as data.validation_files."
    )
