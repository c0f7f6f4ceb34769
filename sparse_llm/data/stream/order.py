"""The shuffled order of the documents, which depends only on the data and the seed.

Each file is divided into pieces of about equal size: piece `j` of `n` is its row groups `j, j + n, ...`. This needs
only the file sizes, so start-up does not read thousands of parquet footers. An epoch is a permutation of the pieces.
Concatenating the epochs gives an endless sequence of pieces, and an index into it is called a slot. Lane `l` of `L`
reads slots `l, l + L, ...`.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import xxhash

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.row_groups import CompressedRowGroup, RowGroupReader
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
    """One row group, with its position in the shuffled order."""

    slot: int
    index: int  # among the row groups of the slot's piece
    blocks_in_piece: int
    fetched: CompressedRowGroup


class DocumentOrder:
    def __init__(self, files: list[SourceFile], pieces: list[int], row_groups: RowGroupReader, seed: int) -> None:
        self.pieces = sum(pieces)
        self.is_remote = any(file.is_remote for file in files)
        self.row_groups = row_groups
        self._files = files
        self._counts = pieces
        self._ends = np.cumsum(pieces)
        self._seed = seed
        self._epoch = lru_cache(4)(lambda epoch: permutation(self.pieces, seed, "pieces", epoch))

    def fetch(self, slot: int, index: int, stride: int) -> Block:
        """Block `index` of the piece at `slot`.

        If the piece has no such block, returns the first block of the lane's next non-empty slot, `stride` slots apart.
        """
        for _ in range(self.max_empty_slots):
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
    def max_empty_slots(self) -> int:
        """A lane that finds no text in this many slots will never find any."""
        return 64 * self.pieces


def no_training_text() -> DataError:
    return DataError(
        "data.files has no text left to train on after removing empty documents and those also in validation; "
        "add text, or give other text as data.validation_files."
    )
