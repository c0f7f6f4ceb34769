"""Documents from JSON Lines and JSON arrays, a record at a time."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.errors import DataError
from sparse_llm.data.flags import PADDING
from sparse_llm.data.formats.chat_layouts import Chat, may_be_chat, row_document
from sparse_llm.data.formats.columns import INPUT_IDS, MASK, find_column, same_name
from sparse_llm.data.formats.decoding import too_long
from sparse_llm.data.formats.read_arrow import with_padding_marked

# Files joined with `cat` carry byte-order marks between records.
_GAP = re.compile(r"[\s\ufeff\x1a]*")
# Objects stay tuples of pairs so that a repeated key is detected. Numbers are skipped, as only chats and ids need them.
_DECODER = json.JSONDecoder(object_pairs_hook=tuple, parse_int=lambda _: 0, parse_float=lambda _: 0)
_MAX_RECORD_CHARS = 6 * MAX_DOCUMENT_CHARS  # `\uXXXX` spends six characters on one
_KINDS = {tuple: "an object", list: "a list", bool: "true or false"}


def json_documents(chunks: Iterable[str], name: str, column: str) -> Iterator[str | bytes | Chat]:
    scanner = _Scanner(chunks, name)
    while first := scanner.peek():
        if first != "[":
            yield _next_document(scanner, column)
            continue
        scanner.skip()
        count = 0
        while (first := scanner.peek()) != "]":
            if count:
                if first != ",":
                    raise scanner.invalid("expecting ',' or ']'" if first else "the file ends inside an array")
                scanner.skip()
                if scanner.peek() == "]":
                    break
            yield _next_document(scanner, column)
            count += 1
        scanner.skip()
        if scanner.peek() == "[":
            # Lines such as ["id", "text"] would otherwise give each field as a document.
            raise DataError(f"{scanner.place}: a second array; save one array, or one object a line.")


def _next_document(scanner: "_Scanner", column: str) -> str | bytes | Chat:
    place = scanner.place
    value = scanner.value()
    if isinstance(value, tuple):
        keys = [key for key, _ in value]
        key, value = value[find_column(keys, column, place, may_hold_ids=True)]
        if same_name(key, INPUT_IDS) or (isinstance(value, list) and value and type(value[0]) is int):
            return _ids(scanner.reparse_last([key, MASK]), key, place)
        if may_be_chat(value, key, keys, column):
            if isinstance(document := row_document(scanner.reparse_last(keys), key, column, place), Chat):
                return document
            value = document if isinstance(document, str) else value
    if value is None:
        return ""
    if not isinstance(value, str):
        kind = _KINDS.get(type(value), "a number")
        raise DataError(f"{place}: found {kind} in place of text; each record needs a string under {column!r}.")
    if len(value) > MAX_DOCUMENT_CHARS:
        raise too_long(place, "split it into several records")
    try:
        value.encode()
    except UnicodeEncodeError as error:
        half = f"\\u{ord(value[error.start]):04x}"
        raise DataError(f"{place}: {half} is half of a surrogate pair, not a character; remove it.") from None
    return value


def _ids(record: dict[str, Any], key: str, place: str) -> bytes:
    values, mask = record[key] or [], record.get(MASK)
    if not isinstance(values, list) or set(map(type, values)) - {int} or max(map(abs, values), default=0) >= PADDING:
        raise DataError(f"{place}: {key!r} is not a list of token ids; repair the record, or set data.text_column.")
    return with_padding_marked(np.array(values, np.int32), mask, place).tobytes()


def _as_dicts(value: Any) -> Any:
    if not isinstance(value, tuple):
        return list(map(_as_dicts, value)) if isinstance(value, list) else value
    if len(fields := {key: _as_dicts(item) for key, item in value}) < len(value):
        raise ValueError("a key is repeated")
    return fields


class _Scanner:
    """A position in a stream of JSON values."""

    def __init__(self, chunks: Iterable[str], name: str) -> None:
        self._chunks = iter(chunks)
        self._name = name
        self._text = ""
        self._start = self._at = 0
        self._line = 1

    @property
    def place(self) -> str:
        return f"{self._name}, line {self._line}"

    def invalid(self, cause: str) -> DataError:
        return DataError(f"{self.place}: not valid JSON ({cause}); repair or remove the record.")

    def peek(self) -> str:
        """The next character that is not white space, or nothing at the end."""
        while True:
            if gap := _GAP.match(self._text, self._at):
                self._move(gap.end())
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def skip(self) -> None:
        self._at += 1

    def value(self) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except RecursionError:
                raise self.invalid("nested too deeply") from None
            except json.JSONDecodeError as error:
                # Reading more text can fix only an error at the very end of the buffer.
                cut_short = error.msg.startswith("Unterminated") or error.pos > len(self._text) - 16
                if cut_short and self._read_more():
                    continue
                start = self._line
                self._move(error.pos)
                cause = error.msg.removesuffix(" at").removesuffix(" starting")
                if self._line > start:
                    cause += f", in the record from line {start}"
                raise self.invalid(cause) from None
            self._start = self._at
            self._move(end)
            return value

    def reparse_last(self, keys: list[str]) -> dict[str, Any]:
        """Parses these keys of the last object again, this time with its numbers and with objects as dicts."""
        try:
            pairs = json.loads(self._text[self._start : self._at], object_pairs_hook=tuple)
            return _as_dicts(tuple(pair for pair in pairs if pair[0] in keys))
        except (ValueError, RecursionError) as error:
            raise self.invalid(str(error)) from None

    def _move(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _read_more(self) -> bool:
        parts = [self._text[self._at :]]
        have = chars = len(parts[0])
        if have > MAX_DOCUMENT_CHARS and have > MAX_DOCUMENT_CHARS + 5 * parts[0].count("\\"):
            raise too_long(self.place, "split it into several records")
        # Doubling keeps the repeated parsing of a long record linear.
        while chars <= min(2 * have, _MAX_RECORD_CHARS) and (chunk := next(self._chunks, None)) is not None:
            parts.append(chunk)
            chars += len(chunk)
        if chars > _MAX_RECORD_CHARS:
            raise too_long(self.place, "split it into several records")
        if chars > have:
            self._text, self._at = "".join(parts), 0
        return chars > have
