"""Reads the token files of llm.c, nanoGPT, Megatron, datatrove and NumPy: their type, length and document index."""

import io
import struct
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.kinds import COMPRESSION_SUFFIXES, index_path
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.ranges import read_range, sibling
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.errors import one_line

_HEAD_BYTES = 1 << 15
_LLMC_HEADER_BYTES = 1024
_LLMC_TYPES = {(20240520, 1): "<u2", (20240801, 7): "<u4"}  # by magic number and version
_MEGATRON_HEADER = struct.Struct("<9sQBQQ")  # magic, version, type, sequences, documents + 1
_MEGATRON_TYPES = {1: "u1", 2: "i1", 3: "<i2", 4: "<i4", 5: "<i8", 8: "<u2"}
_PAGE_ITEMS = 4096


class TokenFile:
    """`given` is `data.token_dtype`. `usual` is the type of the source's largest file, for one too short to tell."""

    def __init__(
        self, file: SourceFile, network: Network, vocab_size: int, given: str | None, usual: str | None
    ) -> None:
        self._file, self._network, self._read = file, network, partial(read_range, file, network)
        self._offset, self._size = 0, file.size or 0
        self.starts: Callable[[int, int], np.ndarray] | None = None  # of the documents that begin between two tokens
        if file.name.lower().endswith(COMPRESSION_SUFFIXES):
            raise DataError(f"{file.name} is a compressed token shard, which cannot be read in place; decompress it.")
        head = self._read(0, _HEAD_BYTES)
        declared = self._from_header(head) or self._from_index()
        self.dtype = np.dtype(declared[0] if declared else self._infer(head, vocab_size, given, usual))
        self.count = declared[1] if declared else -(-self._size // self.dtype.itemsize)
        if (expected := self._offset + self.count * self.dtype.itemsize) != self._size:
            raise self._damaged(
                f"it has {self._size:,} bytes, and {self.count:,} ids of {self.dtype} need {expected:,}"
            )

    def ids(self, start: int, end: int) -> np.ndarray:
        return np.frombuffer(self._read(*(self._offset + at * self.dtype.itemsize for at in (start, end))), self.dtype)

    def _damaged(self, cause: str) -> DataError:
        return DataError(f"{self._file.name} is truncated or damaged ({cause}); copy or download it again.")

    def _from_header(self, head: bytes) -> tuple[str, int] | None:
        if head.startswith(b"\x93NUMPY"):
            return self._from_numpy_header(io.BytesIO(head))
        magic, version, count = struct.unpack("<3i", head[:12].ljust(12, b"\0"))
        dtype = _LLMC_TYPES.get((magic, version))
        if count > 0 and not any(head[12:_LLMC_HEADER_BYTES]):  # forks of llm.c have magic numbers of their own
            dtype = dtype or {2 * count: "<u2", 4 * count: "<u4"}.get(self._size - _LLMC_HEADER_BYTES)
        self._offset = _LLMC_HEADER_BYTES if dtype else 0
        return (dtype, count) if dtype else None

    def _from_numpy_header(self, head: io.BytesIO) -> tuple[str, int]:
        npy = np.lib.format
        try:
            read_header = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
            shape, is_transposed, dtype = read_header(head)
        except (ValueError, SyntaxError, TypeError) as error:
            raise self._damaged(one_line(error)) from None
        if dtype.kind not in "iu" or (is_transposed and len(shape) > 1):
            kind = f"{dtype} in Fortran order" if is_transposed else dtype
            raise DataError(f"{self._file.name} is an array of {kind}; save token ids as integers in C order.")
        self._offset = head.tell()
        return dtype.str, int(np.prod(shape))

    def _from_index(self) -> tuple[str, int] | None:
        if not (path := index_path(self._file.path)) or not (index := sibling(self._file, self._network, path)):
            return None
        return self._from_megatron(index) if index.name.endswith(".idx") else self._from_datatrove(index)

    def _from_megatron(self, index: SourceFile) -> tuple[str, int]:
        header = read_range(index, self._network, 0, _MEGATRON_HEADER.size).ljust(_MEGATRON_HEADER.size, b"\0")
        magic, version, code, sequences, documents = _MEGATRON_HEADER.unpack(header)
        at = [_MEGATRON_HEADER.size + size for size in (0, 4 * sequences, 12 * sequences)]
        if (magic, version) != (b"MMIDIDX\0\0", 1) or code not in _MEGATRON_TYPES:
            raise DataError(f"{index.name} is not a Megatron index of token ids; copy it again, or move it away.")
        if (index.size or 0) < at[2] + 8 * documents:
            raise DataError(f"{index.name} is truncated; copy or download it again.")
        lengths = _Array(index, self._network, at[0], "<i4", sequences)
        offsets = _Array(index, self._network, at[1], "<i8", sequences)
        first_sequences = _Array(index, self._network, at[2], "<i8", documents)
        width = np.dtype(_MEGATRON_TYPES[code]).itemsize

        def starts(start: int, end: int) -> np.ndarray:  # a document is one sequence, or one for each sentence
            first, sequence_offsets = offsets.between(start * width, end * width)
            return sequence_offsets[first_sequences.between(first, first + len(sequence_offsets))[1] - first] // width

        self.starts = starts
        return _MEGATRON_TYPES[code], offsets[sequences - 1] // width + lengths[sequences - 1] if sequences else 0

    def _from_datatrove(self, index: SourceFile) -> tuple[str, int]:
        ends = _Array(index, self._network, 0, "<i8", (index.size or 0) // 8)
        count = ends[len(ends) - 1] if len(ends) else 0
        self.starts = lambda start, end: ends.between(start, end)[1]
        # Half of a 32-bit file has the size of a 16-bit one, so the content decides where it can.
        width = _width(self._read(0, _HEAD_BYTES)) or (4 if self._size > 2 * count else 2)
        return f"<u{width}", count

    def _infer(self, head: bytes, vocab_size: int, given: str | None, usual: str | None) -> str:
        name, width = self._file.name, _width(head)
        if given and width and width > np.dtype(given).itemsize:
            raise DataError(f"{name} holds ids of {8 * width} bits, not {given}; use data.token_dtype=int{8 * width}.")
        if not given and width == 2 and vocab_size > 1 << 16:
            raise DataError(
                f"{name} seems to hold ids of 16 bits, too few for the {vocab_size:,} tokens of data.tokenizer; "
                "name the tokenizer that wrote it, or confirm the width with data.token_dtype=uint16"
            )
        if dtype := given or (width and f"<u{width}") or usual:
            return dtype
        raise DataError(
            f"{name} has no header, and the width of its ids cannot be told; "
            "name their type, as in data.token_dtype=uint16 or data.token_dtype=uint32"
        )


def _width(head: bytes) -> int | None:
    """The bytes of each id, if that is beyond doubt. Ids are under 2**19, so wide ones have small high halves."""
    halves = np.frombuffer(head[: len(head) // 8 * 8], "<u2").reshape(-1, 4)
    if len(halves) < 16 or all(0 < byte < 128 for byte in head):  # too short, or else text
        return None
    large = (halves >= 8).mean(axis=0)
    if large[0] > 0.1 and not halves[:, 2:].any() and not large[1]:
        return 8
    if min(large[0], large[2]) > 0.1 and max(large[1], large[3]) < 0.01:
        return 4
    return 2 if large.min() > 0.1 else None


class _Array:
    """Sorted numbers in a file. An index can take gigabytes, so it is searched a page at a time."""

    def __init__(self, file: SourceFile, network: Network, offset: int, dtype: str, count: int) -> None:
        def read(start: int, end: int) -> np.ndarray:
            span = (offset + min(at, count) * np.dtype(dtype).itemsize for at in (start, end))
            return np.frombuffer(read_range(file, network, *span), dtype)

        self._count = count
        self._page = lru_cache(16)(lambda page: read(page * _PAGE_ITEMS, (page + 1) * _PAGE_ITEMS))
        self._first_of_page = lru_cache(4096)(lambda page: self[page * _PAGE_ITEMS])

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> int:
        return int(self._page(index // _PAGE_ITEMS)[index % _PAGE_ITEMS])

    def between(self, low: int, high: int) -> tuple[int, np.ndarray]:
        """The values from `low` to before `high`, and the index of the first."""
        pages = range(max(1, -(-self._count // _PAGE_ITEMS)))
        first, end = (bisect_left(pages, bound, lo=1, key=self._first_of_page) for bound in (low, high))
        values = np.concatenate([self._page(page) for page in range(first - 1, end)])
        start, stop = np.searchsorted(values, [low, high])
        return (first - 1) * _PAGE_ITEMS + int(start), values[start:stop]
