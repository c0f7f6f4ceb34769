"""Bytes -> text, in one place: compression, byte-order marks, encodings and line ends."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from sparse_llm.compat import zstd
from sparse_llm.data.config import MAX_DOCUMENT_CHARS
from sparse_llm.data.errors import DataError
from sparse_llm.errors import one_line

_CHUNK_BYTES = 1 << 17
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh.1AY&SY": bz2.open, b"\xfd7zXZ\0": lzma.open}

Opener = Callable[[], io.BufferedReader]  # may be called more than once

# UTF-32 first: its little-endian mark starts with UTF-16's.
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def too_long(place: str, advice: str) -> DataError:
    return DataError(f"{place}: a document is over the limit of {MAX_DOCUMENT_CHARS:,} characters; {advice}.")


def read_text(opener: Opener, name: str, fallback: str | None) -> Iterator[str]:
    """The file's text in chunks, with `\\n` line ends. `fallback` is the encoding of files that are not Unicode."""
    chunks = read_bytes(opener, name)
    head = next(chunks, b"")
    if head.startswith(b"version https://git-lfs.github.com/spec/"):
        raise DataError(f"{name} is a Git LFS pointer, not the data; run `git lfs pull`.")
    encoding = _detect_encoding(head) or (fallback if fallback and not _is_utf8(opener, name) else "utf-8")
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    line, at_start = 1, True
    for chunk in chain([head], chunks, [b""]):
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
            raise DataError(
                f"{name}, line {line}: byte 0x{error.object[error.start]:02x} is not valid {encoding}; "
                "save the file as UTF-8, or name its encoding, as in data.encoding=cp1252."
            ) from None
        if (nul := text.find("\0")) >= 0:
            line += text.count("\n", 0, nul)
            raise DataError(f"{name}, line {line}: a NUL byte, so this is not plain text; save the file as UTF-8.")
        line += text.count("\n")
        if text:
            yield text.lstrip("\ufeff") if at_start else text
            at_start = False


def split_lines(chunks: Iterable[str], name: str) -> Iterator[str]:
    """Lines with their `\\n`. Unlike `str.splitlines`, form feeds and U+2028 stay inside a line."""
    start: list[str] = []
    start_chars, line = 0, 1
    for chunk in chunks:
        *ended, rest = chunk.split("\n")
        if start_chars + len(ended[0] if ended else rest) > MAX_DOCUMENT_CHARS:
            raise too_long(f"{name}, line {line}", "break the line up")
        if ended:
            ended[0] = "".join([*start, ended[0]])
            start, start_chars = [], 0
            line += len(ended)
            yield from (text + "\n" for text in ended)
        start.append(rest)
        start_chars += len(rest)
    if start_chars:
        yield "".join(start)


def _detect_encoding(head: bytes) -> str | None:
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark: spaces, digits and Latin letters put their zero bytes all on one side.
    even, odd = head[0:65536:2].count(0), head[1:65536:2].count(0)
    if max(even, odd) > 8 * min(even, odd) and max(even, odd) > max(1, min(len(head), 65536) // 32):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(opener: Opener, name: str) -> bool:
    try:
        return not any("\0" in text for text in codecs.iterdecode(read_bytes(opener, name), "utf-8"))
    except UnicodeDecodeError:
        return False


def read_bytes(opener: Opener, name: str) -> Iterator[bytes]:
    with decompressed(opener, name) as stream:
        yield from iter(lambda: stream.read(_CHUNK_BYTES), b"")


@contextlib.contextmanager
def decompressed(opener: Opener, name: str) -> Iterator[Any]:
    """Detects compression from the content, since browsers and servers unpack files without renaming them."""
    damage: list[type[Exception]] = [OSError, EOFError, zlib.error, lzma.LZMAError]
    try:
        with opener() as file:
            magic = file.peek(10)[:10]
            if magic.startswith(b"\x28\xb5\x2f\xfd") or magic[1:4] == b"\x2a\x4d\x18":
                damage.append(zstd().ZstdError)
                yield zstd().ZstdFile(file, options={zstd().DecompressionParameter.window_log_max: 31})
            else:
                yield next((kind(file) for start, kind in _COMPRESSIONS.items() if re.match(start, magic)), file)
    except tuple(damage) as error:
        raise DataError(f"{name} cannot be read ({one_line(error)}); copy or download it again.") from None
