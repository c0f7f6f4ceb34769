"""Documents from parquet and Arrow files."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.errors import DataError
from sparse_llm.data.flags import PADDING
from sparse_llm.data.formats.chat_layouts import Chat, may_be_chat, row_document
from sparse_llm.data.formats.columns import INPUT_IDS, MASK, chat_layouts, find_column, same_name
from sparse_llm.data.formats.decoding import Opener, too_long
from sparse_llm.errors import one_line

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.null())


@contextmanager
def arrow_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(f"{name} cannot be read ({one_line(error)}); copy or download it again.") from None


def text_field(schema: pa.Schema, column: str, name: str) -> str:
    """Returns the table's own spelling of `column`, after checking that it holds text, messages or token ids."""
    field = schema.field(find_column(schema.names, column, name, may_hold_ids=True))
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    item = getattr(kind, "value_type", None)
    in_chats = [layout[0] for layout in chat_layouts(schema.names, column)]
    if holds_ids(kind):
        return str(field.name)
    if same_name(field.name, INPUT_IDS):
        raise DataError(f"{name}: column {field.name!r} holds {field.type}, not lists of ids; set data.text_column.")
    if kind not in _TEXT_TYPES and not (item and pa.types.is_struct(item)) and field.name not in in_chats:
        raise DataError(f"{name}: column {field.name!r} holds {field.type}, not text; set data.text_column.")
    return str(field.name)


def holds_ids(kind: pa.DataType) -> bool:
    return pa.types.is_nested(kind) and pa.types.is_integer(getattr(kind, "value_type", pa.null()))


def holds_chats(schema: pa.Schema, field: str, column: str) -> bool:
    """Whether `field` is a column of chats, or the first of several that make them."""
    kind, firsts = schema.field(field).type, [layout[0] for layout in chat_layouts(schema.names, column)]
    return not holds_ids(kind) and (field in firsts or pa.types.is_nested(kind))


def with_padding_marked(ids: np.ndarray, mask: Any, place: str) -> np.ndarray:
    if mask is not None and np.shape(mask) != ids.shape:
        raise DataError(f"{place}: {MASK} is not as long as the ids; write the file again.")
    return ids if mask is None else np.where(np.equal(mask, 0), np.abs(ids) | PADDING, ids)


def as_documents(batch: pa.RecordBatch, field: str, name: str, first_row: int) -> pa.Array:
    """A column of text as strings, or one of token ids as their bytes in int32."""
    if not holds_ids((values := batch.column(field)).type):
        return as_text(values, name, first_row)
    try:
        ids = values.flatten().cast(pa.int32()).to_numpy()
    except pa.ArrowInvalid:
        rows = f"rows {first_row + 1} to {first_row + len(values)}"
        raise DataError(f"{name}, {rows}: an id is null or beyond any vocabulary; write the file again.") from None
    mask = batch.column(MASK).flatten().to_numpy(zero_copy_only=False) if MASK in batch.schema.names else None
    ids, lengths = with_padding_marked(ids, mask, name), pc.list_value_length(values).fill_null(0).to_numpy()
    offsets = 4 * np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    return pa.Array.from_buffers(pa.large_binary(), len(values), [None, pa.py_buffer(offsets), pa.py_buffer(ids)])


def as_text(values: pa.Array | pa.ChunkedArray, name: str, first_row: int) -> pa.Array | pa.ChunkedArray:
    """Casts a column to valid UTF-8 strings and checks the document length limit. Nulls are kept."""
    try:
        texts = values.cast(pa.large_string())
        texts.validate(full=True)
    except pa.ArrowInvalid:
        rows = f"rows {first_row + 1} to {first_row + len(values)}"
        raise DataError(f"{name}, {rows}: the text is not valid UTF-8; save the file again as UTF-8.") from None
    if texts.nbytes > MAX_DOCUMENT_CHARS:
        row = pc.index(pc.greater(pc.utf8_length(texts), MAX_DOCUMENT_CHARS), True).as_py()
        if row >= 0:
            raise too_long(f"{name}, row {first_row + row + 1}", "split it into several rows")
    return texts


def parquet_documents(opener: Opener, name: str, column: str) -> Iterator[str | bytes | Chat]:
    with arrow_errors(name), opener() as source:
        file = pq.ParquetFile(source, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True)
        field = text_field(file.schema_arrow, column, name)
        columns = _columns(file.schema_arrow, field, column)
        yield from _documents(file.iter_batches(256, columns=columns, use_threads=False), field, column, name)


def arrow_documents(opener: Opener, name: str, column: str) -> Iterator[str | bytes | Chat]:
    with arrow_errors(name), opener() as source:
        is_file_format = source.read(6) == b"ARROW1"
        source.seek(0)
        if is_file_format:
            reader = pa.ipc.open_file(source)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:  # what `Dataset.save_to_disk` writes
            reader = batches = pa.ipc.open_stream(source)
        yield from _documents(batches, text_field(reader.schema, column, name), column, name)


def _columns(schema: pa.Schema, field: str, column: str) -> list[str] | None:
    """None is all of them, as a chat needs: a column that it lacks is reported."""
    if holds_ids(schema.field(field).type):
        return [field, *[MASK] * (MASK in schema.names)]
    is_alone = same_name(field, "text") and not holds_chats(schema, field, column)
    return [field] if is_alone and not chat_layouts(schema.names, column) else None


def _documents(batches: Iterator[pa.RecordBatch], field: str, column: str, name: str) -> Iterator[str | bytes | Chat]:
    row = 0
    for batch in batches:
        names, kind = batch.schema.names, batch.column(field).type
        is_plain = kind in _TEXT_TYPES or pa.types.is_dictionary(kind) or holds_ids(kind)
        values = as_documents(batch, field, name, row) if is_plain else batch.column(field)
        for index, document in enumerate(values.to_pylist()):
            row += 1
            if not holds_ids(kind) and may_be_chat(document, field, names, column):
                cells = batch.slice(index, 1).to_pylist()[0] | {field: document}
                document = row_document(cells, field, column, f"{name}, row {row}", pads_with_nulls=True)
            if not isinstance(document, str | bytes | Chat | None):
                raise DataError(f"{name}: column {field!r} holds {kind}, not text or chats; set data.text_column.")
            yield "" if document is None else document
