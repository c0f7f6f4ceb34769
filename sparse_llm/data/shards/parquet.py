"""A parquet file as a shard: each row group is a group. Only the column of the documents is fetched."""

import io
from collections.abc import Iterator
from functools import lru_cache

import pyarrow as pa
import pyarrow.parquet as pq

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.columns import MASK, SPANS, chat_layouts
from sparse_llm.data.formats.read_arrow import arrow_errors, as_documents, holds_chats, holds_ids, text_field
from sparse_llm.data.shards.shard import WINDOW_BYTES, Window
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.ranges import RangeFile, read_range
from sparse_llm.data.sources.source_file import SourceFile

_TAIL_BYTES = 1 << 16
_SMALL_FOOTER_BYTES = 1 << 17
_WHOLE_GROUP_BYTES = 8 << 20  # a row group up to this size is one window, and one request


class ParquetShard:
    def __init__(self, file: SourceFile, network: Network, column: str, whole_groups: bool = False) -> None:
        self._file, self._network, self._whole_groups = file, network, whole_groups
        footer = self._read_footer()
        with arrow_errors(file.name):
            metadata = _parsed(footer)
            schema = metadata.schema.to_arrow_schema()
        # A parsed footer is several times the size of its bytes, so large ones are kept as bytes.
        self._footer = metadata if len(footer) <= _SMALL_FOOTER_BYTES else footer
        field = self._field = text_field(schema, column, file.name)
        paths = [f"{metadata.schema.column(i).path}." for i in range(metadata.num_columns)]
        names = [field, *[MASK] * (MASK in schema.names and holds_ids(schema.field(field).type))]
        self._columns = [[path.startswith(f"{name}.") for path in paths].index(True) for name in names]
        self.groups: int = metadata.num_row_groups
        self.holds_ids, self.holds_chats = holds_ids(schema.field(field).type), holds_chats(schema, field, column)
        self.has_chats_too = bool(chat_layouts(schema.names, column))
        self._has_spans = schema.names == ["text", SPANS]  # the run's own copy of chats

    def windows(self, group: int) -> Iterator[Window]:
        name, rows = f"{self._file.name}, row group {group}", self._metadata.row_group(group).num_rows
        if not rows:
            return
        if self.holds_chats:
            raise DataError(f"{self._file.name} holds chats, which cannot be streamed; use data.stream=false.")
        size = self._decoded_bytes(group)
        with arrow_errors(name):
            if self._whole_groups or size <= _WHOLE_GROUP_BYTES:
                yield Window(self._whole(group, name), 1.0)
                return
            done, reader = 0, self._reader(group, in_pages=True)
            for batch in reader.iter_batches(max(1, rows * WINDOW_BYTES // size), [group], self._columns, False):
                done += batch.num_rows
                yield Window(as_documents(batch, self._field, name, done - batch.num_rows), done / rows)

    def buffer_bytes(self) -> int:
        """Arrow keeps the dictionary and the current page, which some writers make as large as the row group."""
        group = max(range(self.groups), key=self._decoded_bytes, default=None)
        if group is None or self._decoded_bytes(group) <= _WHOLE_GROUP_BYTES:
            return 0
        chunk = self._chunk(group)
        starts = {start for start in (chunk.dictionary_page_offset, chunk.data_page_offset) if start}
        return sum(_page_bytes(read_range(self._file, self._network, start, start + 16)) for start in starts) * 3 // 2

    @property
    def _metadata(self) -> pq.FileMetaData:
        return _parsed(self._footer) if isinstance(self._footer, bytes) else self._footer

    def _chunk(self, group: int) -> pq.ColumnChunkMetaData:
        return self._metadata.row_group(group).column(self._columns[0])

    def _decoded_bytes(self, group: int) -> int:
        chunk = self._chunk(group)
        return int(4 * chunk.num_values if self.holds_ids else chunk.total_uncompressed_size)

    def _whole(self, group: int, name: str) -> pa.Array:
        reader = self._reader(group, in_pages=False)
        if self._has_spans:
            return reader.read_row_group(group, use_threads=False).to_struct_array().combine_chunks()
        table = reader.read_row_group(group, self._columns, use_threads=False)
        parts = [as_documents(batch, self._field, name, 0) for batch in table.to_batches()]
        return parts[0] if len(parts) == 1 else pa.concat_arrays(parts)

    def _reader(self, group: int, in_pages: bool) -> pq.ParquetReader:
        chunk, reader = self._chunk(group), pq.ParquetReader()
        start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
        size = chunk.total_compressed_size
        source = io.BufferedReader(RangeFile(self._file, self._network, start + size, 0 if in_pages else size))
        options = {"buffer_size": in_pages << 16, "pre_buffer": False, "page_checksum_verification": True}
        reader.open(source, metadata=self._metadata, **options)
        return reader

    def _read_footer(self) -> bytes:
        size = self._file.size or 0
        tail = read_range(self._file, self._network, max(0, size - _TAIL_BYTES), size)
        length = int.from_bytes(tail[-8:-4], "little") + 8
        if tail[-4:] != b"PAR1" or length > size:
            raise DataError(f"{self._file.name} is not a whole parquet file; copy or download it again.")
        return b"PAR1" + (read_range(self._file, self._network, size - length, size - len(tail)) + tail)[-length:]


@lru_cache(8)
def _parsed(footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(footer))


def _page_bytes(header: bytes) -> int:
    """A page's uncompressed size. In Thrift's compact encoding it is a zigzag varint after the first three bytes."""
    value = 0
    for index, byte in enumerate(header[3:8]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            break
    return value >> 1
