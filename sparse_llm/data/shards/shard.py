"""A shard is a file that a run reads in place. It is a sequence of groups, and reading can begin at any group.

A group is a parquet row group, a range of tokens, or the whole of a file that can be read only from its start. It is
read front to back in windows, so that a lane holds a few megabytes whatever the size of the group.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import pyarrow as pa

WINDOW_BYTES = 2 << 20  # saved positions point into windows, so a change here needs a new format version


class Window(NamedTuple):
    documents: pa.Array  # of text, or of token ids as bytes
    end: float  # the fraction of its group that has been read with it


class Shard(Protocol):
    @property
    def groups(self) -> int: ...

    def windows(self, group: int) -> Iterator[Window]: ...

    def buffer_bytes(self) -> int:
        """The memory that reading a group takes besides its windows. The file's writer decides it."""
        ...
