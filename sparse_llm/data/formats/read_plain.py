"""Documents from text and Markdown files."""

import io
from collections.abc import Iterable, Iterator
from itertools import chain

from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.formats.sections import sections

_BLANK_AT_END = " \t\n\x1a"  # editors differ on the blank space there, and DOS ends a file with Ctrl-Z


def plain_documents(chunks: Iterable[str], unit: str) -> Iterator[str]:
    """Yields a document over the length limit in sections, so that a huge file is never held in memory whole."""
    parts: list[str] = []
    chars, is_start, is_blank_line = 0, True, True
    for part in chunks if unit == "file" else chain.from_iterable(map(io.StringIO, chunks)):
        parts.append(part)
        chars += len(part)
        is_blank_line = is_blank_line and part.isspace()
        if chars > MAX_DOCUMENT_CHARS:
            text = "".join(parts)
            *whole, rest = sections(text.lstrip("\n") if is_start else text, MAX_DOCUMENT_CHARS)
            yield from whole
            parts, chars, is_start = [rest], len(rest), is_start and not whole
        if unit != "file" and part.endswith("\n"):
            if unit == "line" or is_blank_line:
                yield from _ended(parts, unit, is_start)
                parts, chars, is_start = [], 0, True
            is_blank_line = True
    if parts or unit == "file":
        yield from _ended(parts, unit, is_start)


def _ended(parts: list[str], unit: str, is_start: bool) -> Iterator[str]:
    text = "".join(parts)
    if unit == "line":
        yield text.removesuffix("\n")
        return
    if unit == "paragraph":
        if text.isspace():
            return
        above, _, last_line = text.removesuffix("\n").rpartition("\n")
        text = text if last_line.strip() else above
    yield (text.lstrip("\n") if is_start else text).rstrip(_BLANK_AT_END)
