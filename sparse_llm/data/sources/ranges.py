"""Reads parts of a pinned file, on disk or over HTTP."""

import io
import os
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any

from huggingface_hub import constants

from sparse_llm.data.errors import DataError, NotFound
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.pinning import check_local_file
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.errors import one_line

# Requests begin small so that a run starts soon, and grow so that a resume needs few.
_FIRST_STEP_BYTES, _MAX_STEP_BYTES = 1 << 20, 4 << 20


def read_range(file: SourceFile, network: Network, start: int, end: int) -> bytes:
    if (end := min(end, file.size or 0)) <= start:
        return b""
    if not (path := file.on_disk()):
        return network.read(file.url(network.endpoint), start, end, file.size or 0, file.etag)
    if network.stopped.is_set():
        raise CancelledError
    try:
        with open(path, "rb") as source:
            if file.digest:
                check_local_file(file, streamed=True)
            source.seek(start)
            return source.read(end - start)
    except OSError as error:
        raise DataError(f"{file.name} cannot be read ({one_line(error)}); copy or download it again.") from None


def sibling(file: SourceFile, network: Network, path: str) -> SourceFile | None:
    """Another file of the same disk, server or commit, if it exists."""
    other = replace(file, path=path, digest=None)
    if (cached := other.on_disk()) or (file.repo and constants.HF_HUB_OFFLINE):
        return replace(other, size=os.path.getsize(cached)) if cached and os.path.exists(cached) else None
    try:
        found = network.describe(other.url(network.endpoint))
    except NotFound:
        return None
    return replace(other, size=found.size, etag=None if file.repo else found.etag)


class RangeFile(io.RawIOBase):
    """A file object that fetches as it is read, and reads ahead no further than `end`."""

    def __init__(self, file: SourceFile, network: Network, end: int | None = None, first_step: int = 0) -> None:
        self._file, self._network, self._end = file, network, end or file.size or 0
        self._step = first_step or _FIRST_STEP_BYTES
        self._at = 0
        self._ahead = memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        at = offset + (0, self._at, self._file.size or 0)[whence]
        self._ahead, self._at = self._ahead[at - self._at if at >= self._at else len(self._ahead) :], at
        return at

    def readinto(self, buffer: Any) -> int:
        if not self._ahead:
            end = min(self._at + self._step, self._end) if self._at < self._end else self._at + len(buffer)
            self._ahead = memoryview(read_range(self._file, self._network, self._at, end))
            self._step = min(self._step * 9 // 8, _MAX_STEP_BYTES)
        count = min(len(buffer), len(self._ahead))
        buffer[:count] = self._ahead[:count]
        self.seek(count, io.SEEK_CUR)
        return count
