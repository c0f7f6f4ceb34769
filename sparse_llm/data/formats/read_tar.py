"""Reads the documents of a tar shard. Members are read into memory and never extracted to disk."""

import io
import tarfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any, Self

from sparse_llm.data.errors import DataError, one_line
from sparse_llm.data.formats.decoding import Opener, read_bytes
from sparse_llm.data.sources.kinds import format_of, is_readme_or_license

_MAX_MEMBER_BYTES = 1 << 30


def tar_members(opener: Opener, name: str, column: str) -> Iterator[tuple[str, str, bytes]]:
    """Yields each text member's name, format and content.

    As in WebDataset, `001.txt` and `001.json` belong to one sample. A first pass reads only the names, because a
    sample's members need not be adjacent.
    """
    kinds = {member.name: _kind(member.name, column) for member, _ in _members(opener, name)}
    wanted = next((kind for kind in ("named", "text", "json") if kind in kinds.values()), None)
    if kinds and wanted is None:
        raise DataError(
            f"{name} has no .txt or .json member, only members such as {next(iter(kinds))!r}; "
            "set data.text_column to the text's file extension, or unpack the archive."
        )
    for member, content in _members(opener, name):
        if kinds[member.name] == wanted:
            if content is None or member.size > _MAX_MEMBER_BYTES:
                cause = "is a link" if content is None else "is over 1 GiB"
                raise DataError(f"{name}: {member.name!r} {cause}; unpack the archive, and name that folder.")
            yield f"{name}:{member.name}", "json" if format_of(member.name) == "json" else "text", content.read()
    with_text = {_sample(member) for member, kind in kinds.items() if kind == wanted}
    for _ in {_sample(member) for member in kinds} - with_text:
        yield name, "text", b""  # to be counted among the empty documents


def _sample(member: str) -> tuple[PurePosixPath, str]:
    path = PurePosixPath(member)
    return path.parent, path.name.partition(".")[0]


def _kind(member: str, column: str) -> str | None:
    kind = format_of(member)
    if column == "text":
        return kind
    # With text_column=caption, the text is in 001.caption or 001.caption.txt, or else under that key in 001.json.
    is_named = column.lower() in PurePosixPath(member.lower()).name.split(".")[1:]
    return "named" if is_named else kind if kind == "json" else None


def _members(opener: Opener, name: str) -> Iterator[tuple[tarfile.TarInfo, IO[bytes] | None]]:
    stream = io.BufferedReader(_Chunks(read_bytes(opener, name)))
    try:
        with tarfile.open(fileobj=stream, mode="r|", ignore_zeros=True, tarinfo=_StrictHeader) as archive:
            while member := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                path = PurePosixPath(member.name)
                is_hidden = path.name.startswith(".") or "__MACOSX" in path.parts or is_readme_or_license(path.name)
                if not member.isdir() and not is_hidden:
                    yield member, archive.extractfile(member) if member.isreg() else None
    except tarfile.TarError as error:
        raise DataError(f"{name} is not a whole tar file ({one_line(error)}); copy or download it again.") from None


class _StrictHeader(tarfile.TarInfo):
    """Raises on a damaged header or a file truncated between members, which tarfile treats as the archive's end."""

    @classmethod
    def fromtarfile(cls, archive: Any) -> Self:
        may_end, archive.after_zeros = getattr(archive, "after_zeros", False), False
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            archive.after_zeros = isinstance(error, tarfile.EOFHeaderError)  # type: ignore[attr-defined]
            if archive.after_zeros or (may_end and isinstance(error, tarfile.EmptyHeaderError)):  # type: ignore[attr-defined]
                raise
            raise tarfile.ReadError(str(error)) from None


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count
