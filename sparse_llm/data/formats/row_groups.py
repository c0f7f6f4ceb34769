"""Random access to the text of parquet row groups, on disk or over HTTP."""

import io
import threading
from dataclasses import dataclass
from functools import lru_cache

import pyarrow as pa
import pyarrow.parquet as pq

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.read_arrow import arrow_errors, as_text, may_hold_chats, text_field
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.pinning import check_local_file
from sparse_llm.data.sources.source_file import SourceFile

_TAIL_BYTES = 1 << 16
_SMALL_FOOTER_BYTES = 1 << 17


@dataclass(frozen=True)
class ParquetLayout:
    metadata: pq.FileMetaData
    field: str
    column: int  # among the leaf columns
    may_hold_chats: bool  # chats must be rendered first, so they cannot be streamed

    def chunk(self, group: int) -> pq.ColumnChunkMetaData:
        return self.metadata.row_group(group).column(self.column)


@dataclass(frozen=True)
class CompressedRowGroup:
    """The text column of one row group, still compressed."""

    file: SourceFile
    group: int
    start: int
    data: bytes


class RowGroupReader:
    """Fetching is separate from decoding so that Arrow never waits on the network, which can hang Python's exit."""

    def __init__(self, network: Network, column: str, open_files: int = 8) -> None:
        self.network = network
        self._column = column
        self._footer = lru_cache(open_files + 32)(self._load_footer)
        self._large_layout = lru_cache(8)(self._parse_footer)
        self._locks: dict[str, threading.Lock] = {}

    def layout(self, file: SourceFile) -> ParquetLayout:
        # Lanes that reach a file at the same time share one read of its footer.
        with self._locks.setdefault(file.path, threading.Lock()):
            footer = self._footer(file)
        return footer if isinstance(footer, ParquetLayout) else self._large_layout(file, footer)

    def fetch(self, file: SourceFile, group: int) -> CompressedRowGroup:
        chunk = self.layout(file).chunk(group)
        start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
        size = chunk.total_compressed_size if chunk.num_values else 0
        return CompressedRowGroup(file, group, start, self._read(file, start, start + size) if size else b"")

    def decode(self, fetched: CompressedRowGroup) -> pa.ChunkedArray:
        if not fetched.data:
            return pa.chunked_array([], pa.large_string())
        layout = self.layout(fetched.file)
        name = f"{fetched.file.name}, row group {fetched.group}"
        with arrow_errors(name):
            reader = pq.ParquetReader()
            reader.open(_Window(fetched), metadata=layout.metadata, pre_buffer=False, page_checksum_verification=True)
            table = reader.read_row_group(fetched.group, column_indices=[layout.column], use_threads=False)
            return as_text(table.column(0), name, 0)

    def _load_footer(self, file: SourceFile) -> ParquetLayout | bytes:
        """A parsed footer is several times the size of its bytes, so large ones are kept as bytes."""
        footer = self._read_footer(file)
        return self._parse_footer(file, footer) if len(footer) <= _SMALL_FOOTER_BYTES else footer

    def _parse_footer(self, file: SourceFile, footer: bytes) -> ParquetLayout:
        with arrow_errors(file.name):
            metadata = pq.read_metadata(pa.BufferReader(footer))
            schema = metadata.schema.to_arrow_schema()
            field = text_field(schema, self._column, file.name)
        paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
        is_nested = pa.types.is_nested(schema.field(field).type)
        return ParquetLayout(metadata, field, -1 if is_nested else paths.index(field), may_hold_chats(schema, field))

    def _read_footer(self, file: SourceFile) -> bytes:
        size = file.size or 0
        tail = self._read(file, max(0, size - _TAIL_BYTES), size) if size else b""
        length = int.from_bytes(tail[-8:-4], "little") + 8
        if tail[-4:] != b"PAR1" or length > size:
            raise DataError(f"{file.name} is not a whole parquet file; copy or download it again.")
        if length > len(tail):
            tail = self._read(file, size - length, size - len(tail)) + tail
        return b"PAR1" + tail[-length:]

    def _read(self, file: SourceFile, start: int, end: int) -> bytes:
        if file.is_remote:
            return self.network.read(file.url(self.network.endpoint), start, end, file.size or 0, file.etag)
        with arrow_errors(file.name), open(file.path, "rb", buffering=0) as source:
            if file.digest:
                check_local_file(file, streamed=True)
            source.seek(start)
            return source.read(end - start)


class _Window(io.RawIOBase):
    """A file object that looks to Arrow like the whole file, but holds only the fetched byte range."""

    def __init__(self, fetched: CompressedRowGroup) -> None:
        self._fetched = fetched
        self._at = 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._fetched.file.size or 0)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        start = self._at - self._fetched.start
        if start < 0:
            raise OSError("the footer gives a wrong offset for the text column")
        self._at += size
        # Arrow reads a little past the end of chunks by old writers, and never looks at those bytes.
        return self._fetched.data[start : start + size].ljust(size, b"\0")
