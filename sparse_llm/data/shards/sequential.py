"""A JSON or Arrow file as a shard. It has one group, since reading can begin only at its start."""

import contextlib
import io
from collections.abc import Iterator

import pyarrow as pa
import zstandard

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chat_layouts import Chat
from sparse_llm.data.formats.documents import TextOrIds, file_format, parse
from sparse_llm.data.shards.shard import WINDOW_BYTES, Window
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.ranges import RangeFile, read_range
from sparse_llm.data.sources.source_file import SourceFile

_DOCUMENT_BYTES = 8  # what Arrow spends on a document, however short


class SequentialShard:
    groups = 1

    def __init__(self, file: SourceFile, network: Network, cfg: DataConfig) -> None:
        self._file, self._network, self._cfg = file, network, cfg

    def first_document(self) -> TextOrIds | Chat | None:
        return next(filter(None, self._documents([])), None)

    def windows(self, group: int) -> Iterator[Window]:
        opened: list[io.BufferedReader] = []
        held: list[TextOrIds] = []
        size, end = 0, 0.0
        for document in self._documents(opened):
            if isinstance(document, Chat) and document.messages:
                raise DataError(f"{document.place} is a chat, which cannot be streamed; use data.stream=false.")
            if size >= WINDOW_BYTES:
                # The decompressor reads ahead, and reaches the file's end before the last window does.
                read = 1.0 if opened[0].closed else opened[0].tell() / (self._file.size or 1)
                yield Window(self._drain(held), end := min(read, (end + 1) / 2))
                size = 0
            held.append("" if isinstance(document, Chat) else document)
            size += len(held[-1]) + _DOCUMENT_BYTES
        yield Window(self._drain(held), 1.0)

    def buffer_bytes(self) -> int:
        """zstd keeps the last 2 to 8 MiB of text, or up to 2 GiB of a file that was compressed with `--long`."""
        with contextlib.suppress(zstandard.ZstdError):
            return zstandard.get_frame_parameters(read_range(self._file, self._network, 0, 18)).window_size
        return 0

    def _documents(self, opened: list[io.BufferedReader]) -> Iterator[TextOrIds | Chat]:
        def opener() -> io.BufferedReader:
            opened.append(io.BufferedReader(RangeFile(self._file, self._network)))
            return opened[-1]

        return parse(opener, self._file.name, file_format(self._file, self._cfg), self._cfg, None, [])

    def _drain(self, held: list[TextOrIds]) -> pa.Array:
        kinds = {type(document) for document in held if document}
        if len(kinds) > 1:
            raise DataError(f"{self._file.name} holds both text and token ids; set data.text_column.")
        documents = pa.array(held, pa.large_binary() if bytes in kinds else pa.large_string())
        held.clear()
        return documents
