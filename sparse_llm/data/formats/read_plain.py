"""Documents from text and Markdown files."""

from collections.abc import Iterable, Iterator

from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.formats.decoding import split_lines, too_long


def plain_documents(chunks: Iterable[str], name: str, unit: str) -> Iterator[str]:
    if unit == "line":
        yield from (line.removesuffix("\n") for line in split_lines(chunks, name))
        return
    whole_file = unit == "file"
    parts: list[str] = []
    chars = 0
    for number, part in enumerate(chunks if whole_file else split_lines(chunks, name), 1):
        if whole_file or not part.isspace():
            parts.append(part)
            chars += len(part)
        elif parts:
            yield _joined(parts)
            parts, chars = [], 0
        if chars > MAX_DOCUMENT_CHARS:
            if whole_file:
                raise too_long(name, "if the file holds many, use data.text_unit=paragraph or line")
            raise too_long(f"{name}, line {number}", "use data.text_unit=line")
    if parts or whole_file:
        yield _joined(parts)


def _joined(parts: list[str]) -> str:
    # Editors differ on the blank space at the end, and DOS ends a file with Ctrl-Z.
    return "".join(parts).lstrip("\n").rstrip(" \t\n\x1a")
