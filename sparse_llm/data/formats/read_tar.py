"""Reads a tar archive as the folder that it would unpack to. Members are read into memory, and never extracted."""

import posixpath
import tarfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, Self

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.decoding import Opener, decompressed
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
    for path, size, content in _members(opener, name, chosen.__contains__):
        if path in chosen:
            kind = format_of(path) or "text"
            if content is None or kind == "tokens":
                cause = "is a token shard" if content else "is over 1 GiB" if size else "is a link"
                raise DataError(f"{name}: {path!r} {cause}; unpack the archive, and name that folder.")
            yield f"{name}:{path}", kind, content
    with_text, others = set(map(sample_of, choice.names)), set(map(sample_of, choice.left_out.get(NOT_DATA, ())))
    for _ in others - with_text if others & with_text else ():
        yield name, "text", b""  # a WebDataset sample without text, to be counted among the empty documents


def _listing(opener: Opener, name: str) -> Listing:
    """Names are relative to the folder that holds all the members."""
    sizes, declarations = {}, {}
    for path, size, content in _members(opener, name, lambda path: posixpath.basename(path) in DECLARATIONS):
        sizes[path], declarations[path] = size, (content or b"").decode(errors="replace")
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
        or_else = f", or use data.split={' or data.split='.join(error.splits)}" if error.splits else ""
        raise DataError(f"{error.cause}; unpack the archive and name the files to read{or_else}") from None


def _members(opener: Opener, name: str, is_wanted: Callable[[str], bool]) -> Iterator[tuple[str, int, bytes | None]]:
    """With the content of those that are wanted, unless they are links or too large."""
    options: dict[str, Any] = {"mode": "r|", "ignore_zeros": True, "tarinfo": _StrictHeader}
    try:
        with decompressed(opener, name) as stream, tarfile.open(fileobj=stream, **options) as archive:
            while member := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                path = PurePosixPath(member.name.lstrip("/"))
                if not member.isdir() and not any(map(is_hidden, path.parts)):
                    is_read = member.isreg() and member.size <= _MAX_MEMBER_BYTES and is_wanted(str(path))
                    file = archive.extractfile(member) if is_read else None
                    yield str(path), member.size, file.read() if file else None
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
