"""Records the size, time and hash of local files, and detects changes on a resume."""

import contextlib
import os
from dataclasses import replace

import xxhash

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.kinds import format_of, index_path
from sparse_llm.data.sources.listing import entries, is_url, list_local
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.selection import select
from sparse_llm.data.sources.source_file import SourceFile

_END_BYTES = 1 << 20


def with_digest(file: SourceFile, streamed: bool) -> SourceFile:
    if file.is_remote:
        return file
    return replace(file, digest=_digest(file.path, streamed), index_digest=_index_digest(file.path))


def check_unchanged(pinned: list[SourceFile], cfg: DataConfig, streamed: bool, takes_tars: bool = True) -> None:
    """Raises if a pinned local file has changed or is no longer listed, or if the config now selects an extra file.

    A run keeps its pinned files even if a new run would skip some of them or be rejected.
    """
    local = {
        key: [entry for entry in entries(value, key) if not is_url(entry)]
        for key, value in (("data.validation_files", cfg.validation_files), ("data.files", cfg.files))
    }
    listings = (list_local(entry, key, any_suffix=True) for key in local for entry in local[key])
    present = {listing.root + name for listing in listings for name in listing.sizes}
    before = {file.path: file for file in pinned if not file.is_remote}
    if not streamed and not before.keys() <= present:
        before = _moved(before, present) or before
    for path in sorted(before):
        if path not in present:
            raise DataError(f"{path} was among the files when the run began; restore it or use a new run.dir.")
        check_local_file(before[path], streamed)
        if streamed and _index_digest(path) != before[path].index_digest:
            raise DataError(f"{index_path(path)} changed since the run began; restore it or use a new run.dir.")
    now: list[SourceFile] = []
    for key, split in zip(local, (None, cfg.split), strict=True):
        with contextlib.suppress(DataError):
            now += select(local[key], key, cfg, Network(cfg), split, set(now)).files
    ignored = ["tar"] * (not takes_tars) + ["tokens"] * all(format_of(path) != "tokens" for path in before)
    for path in sorted({file.path for file in now if format_of(file.path) not in ignored} - before.keys()):
        raise DataError(f"{path} was not among the files when the run began; move it away or use a new run.dir.")


def _moved(before: dict[str, SourceFile], present: set[str]) -> dict[str, SourceFile] | None:
    """Finds the pinned files if they have all moved together, as with a moved project folder.

    That is allowed when the run has its own copy of the text.
    """
    old = os.path.commonpath(list(before))
    first = next(iter(before)).removeprefix(old)
    for new in sorted(path.removesuffix(first) for path in present if path.endswith(first)):
        moved = {new + path.removeprefix(old): file for path, file in before.items()}
        if moved.keys() <= present and (first or os.path.getsize(new) == moved[new].size):
            return {path: replace(file, path=path, mtime_ns=None) for path, file in moved.items()}
    return None


def check_local_file(file: SourceFile, streamed: bool) -> None:
    stat = os.stat(file.path)
    # Copying to another disk changes the mtime but not the content, so a new mtime only triggers a hash check.
    if stat.st_size != file.size or (stat.st_mtime_ns != file.mtime_ns and _digest(file.path, streamed) != file.digest):
        raise DataError(f"{file.path} changed since the run began; restore it or use a new run.dir.")


def _index_digest(shard: str) -> str | None:
    path = index_path(shard)
    return _digest(path, ends_only=True) if path and os.path.exists(path) else None


def _digest(path: str, ends_only: bool) -> str:
    """Streamed files can add up to terabytes, so only their ends are hashed; the footer describes all the rest."""
    digest = xxhash.xxh3_128()
    with open(path, "rb") as file:
        while chunk := file.read(_END_BYTES):
            digest.update(chunk)
            if ends_only:
                file.seek(max(file.tell(), os.fstat(file.fileno()).st_size - _END_BYTES))
    return digest.hexdigest()
