"""The order of the documents: a function of the data and the seed alone.

Each file is dealt into pieces of about equal size, piece `j` of `n` being its row groups `j, j + n, ...`. That needs
only the files' sizes, so nobody reads thousands of footers. An epoch is a permutation of the pieces, and the epochs
in a row make one endless sequence of slots. Lane `l` of `L` reads slots `l, l + L, ...`.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import xxhash

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.row_groups import Fetched, RowGroups
from sparse_llm.data.sources.source_file import SourceFile

_TARGET_PIECES = 4096
_MAX_PIECE_BYTES = 256 << 20


def count_pieces(sizes: list[int], group_bytes: float) -> list[int]:
    """Pieces for each file: enough to keep the lanes level, yet large enough to be worth the read of a footer."""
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
    """One row group at its place in the order."""

    slot: int
    index: int  # among the row groups of the slot's piece
    of: int
    fetched: Fetched


class Order:
    def __init__(self, files: list[SourceFile], pieces: list[int], row_groups: RowGroups, seed: int) -> None:
        self.pieces = sum(pieces)
        self.is_remote = any(file.is_remote for file in files)
        self.row_groups = row_groups
        self._files = files
        self._counts = pieces
        self._ends = np.cumsum(pieces)
        self._seed = seed
        self._epoch = lru_cache(4)(lambda epoch: permutation(self.pieces, seed, "pieces", epoch))

    def fetch(self, slot: int, index: int, stride: int) -> Block:
        """The block at this place or, past the end of the piece, the first one of the lane's next slots."""
        for _ in range(self.patience):
            epoch, place = divmod(slot, self.pieces)
            piece = int(self._epoch(epoch)[place])
            which = int(np.searchsorted(self._ends, piece, side="right"))
            file, count = self._files[which], self._counts[which]
            first = piece - int(self._ends[which]) + count
            groups = range(first, self.row_groups.layout(file).metadata.num_row_groups, count)
            if index < len(groups):
                group = groups[permutation(len(groups), self._seed, "groups", slot)[index]]
                return Block(slot, index, len(groups), self.row_groups.fetch(file, group))
            slot, index = slot + stride, 0
        raise no_training_text()

    def documents(self, block: Block) -> pa.ChunkedArray:
        texts = self.row_groups.decode(block.fetched)
        if len(texts) < 2:
            return texts
        return texts.take(pa.array(permutation(len(texts), self._seed, "documents", block.slot, block.index)))

    @property
    def patience(self) -> int:
        """A lane that finds nothing in this many slots never will."""
        return 64 * self.pieces


def no_training_text() -> DataError:
    return DataError(
        "data.files has no text left to train on once empty documents and those also in validation are set aside; "
        "add text, or give other text as data.validation_files."
    )
