"""Reads a tar archive as the folder that it would unpack to. Members are read into memory, and never extracted."""

import io
import posixpath
import tarfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePosixPath
from typing import IO, Any, Self

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.decoding import Opener, read_bytes
from sparse_llm.data.sources.declared import ALL
from sparse_llm.data.sources.kinds import format_of, is_hidden, sample_of
from sparse_llm.data.sources.selection import choose_split
from sparse_llm.data.sources.splits import DECLARATIONS, NOT_DATA, FileChoice, Listing, names_a_split
from sparse_llm.errors import one_line

_MAX_MEMBER_BYTES = 1 << 30


def tar_members(
    opener: Opener, name: str, cfg: DataConfig, split: str | None, notes: list[str]
) -> Iterator[tuple[str, str, bytes]]:
    """Yields the name, format and content of each data file of `split`, and adds to `notes` what it leaves out."""
    listing = _listing(opener, name)
    if not listing.sizes:
        return
    choice = _choose(listing, cfg, split)
    if choice.left_out:
        notes.append(choice.describe(name))
    chosen = {listing.root + member for member in choice.names}
    for path, size, content in _members(opener, name):
        if path in chosen:
            kind = format_of(path) or "text"
            if content is None or size > _MAX_MEMBER_BYTES or kind == "tokens":
                cause = "is a link" if content is None else "is a token shard" if kind == "tokens" else "is over 1 GiB"
                raise DataError(f"{name}: {path!r} {cause}; unpack the archive, and name that folder.")
            yield f"{name}:{path}", kind, content.read()
    with_text, others = set(map(sample_of, choice.names)), set(map(sample_of, choice.left_out.get(NOT_DATA, ())))
    for _ in others - with_text if others & with_text else ():
        yield name, "text", b""  # a WebDataset sample without text, to be counted among the empty documents


def _listing(opener: Opener, name: str) -> Listing:
    """Names are relative to the folder that holds all the members."""
    sizes, declarations = {}, {}
    for path, size, content in _members(opener, name):
        sizes[path] = size
        if content and size <= _MAX_MEMBER_BYTES and posixpath.basename(path) in DECLARATIONS:
            declarations[path] = content.read().decode(errors="replace")
    root = posixpath.join(posixpath.commonpath([posixpath.dirname(path) for path in sizes] or [""]), "")
    sizes = {path.removeprefix(root): size for path, size in sizes.items()}
    return Listing(name, root, sizes, lambda member: declarations.get(root + member, ""))


def _choose(listing: Listing, cfg: DataConfig, split: str | None) -> FileChoice:
    if split not in (None, "train") and not names_a_split(listing, str(split)):
        split = ALL  # the archive itself was chosen as that split
    try:
        return choose_split(listing, "data.files", replace(cfg, format=None), split, set())
    except DataError as error:
        # Globs and data.format do not reach into an archive.
        cause, _, way_out = str(error).partition("; ")
        settings = [word for word in way_out.split() if word.startswith("data.split=")]
        or_else = f", or use {' or '.join(settings)}" if settings else ""
        raise DataError(f"{cause}; unpack the archive and name the files to read{or_else}") from None


def _members(opener: Opener, name: str) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    stream = io.BufferedReader(_Chunks(read_bytes(opener, name)))
    try:
        with tarfile.open(fileobj=stream, mode="r|", ignore_zeros=True, tarinfo=_StrictHeader) as archive:
            while member := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                path = PurePosixPath(member.name.lstrip("/"))
                if not member.isdir() and not any(map(is_hidden, path.parts)):
                    yield str(path), member.size, archive.extractfile(member) if member.isreg() else None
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
