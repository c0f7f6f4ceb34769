"""Knows a run's files by their content: records sizes and hashes, and finds the same files again on a resume."""

import contextlib
import os
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

import xxhash

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.kinds import format_of, index_path
from sparse_llm.data.sources.listing import entries, is_url, list_local
from sparse_llm.data.sources.network import Network, RemoteFileInfo
from sparse_llm.data.sources.selection import select
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.errors import without_secrets

_END_BYTES = 1 << 20
_HASHED_AT_START = 256 << 20  # bytes. A streamed file is also hashed before it is read, and any other is not read again
_RESTORE = "restore it or use a new run.dir."


def with_digest(file: SourceFile, streamed: bool) -> SourceFile:
    if file.is_remote:
        return file
    return replace(file, digest=_digest(file.path, streamed), index_digest=_index_digest(file.path))


def find_files(pinned: list[SourceFile], cfg: DataConfig, streamed: bool, takes_tars: bool = True) -> dict[str, str]:
    """The place that the config now gives each pinned file. Raises if one has changed or gone, or if there is another.

    A run keeps its pinned files even if a new run would skip some of them or be rejected.
    """
    named = {key: entries(getattr(cfg, key), f"data.{key}") for key in ("validation_files", "files")}
    local = {f"data.{key}": [entry for entry in named[key] if not is_url(entry)] for key in named}
    listings = (list_local(entry, key, any_suffix=True) for key in local for entry in local[key])
    sizes = {listing.root + name: size for listing in listings for name, size in listing.sizes.items()}
    places = _local_places([file for file in pinned if not file.is_remote], sizes, streamed)
    now: list[SourceFile] = []
    for key, split in zip(local, (None, cfg.split), strict=True):
        with contextlib.suppress(DataError):
            now += select(local[key], key, cfg, Network(cfg), split, set(now)).files
    ignored = ["tar"] * (not takes_tars) + ["tokens"] * all(format_of(path) != "tokens" for path in places)
    for path in sorted({file.path for file in now if format_of(file.path) not in ignored} - {*places.values()}):
        raise DataError(f"{path} was not among the files when the run began", "move it away or use a new run.dir.")
    urls = [*named["files"], *named["validation_files"]]
    for file in (file for file in pinned if file.is_remote and not file.repo and file.path not in urls):  # signed anew
        alike = (url for url in urls if without_secrets(url) == file.name)
        same = (url for url in alike if Network(cfg).describe(url) == RemoteFileInfo(file.size, file.etag))
        places[file.path] = next(same, "") or _missing(file)
    return places


def _local_places(pinned: list[SourceFile], sizes: dict[str, int], streamed: bool) -> dict[str, str]:
    """A file that has moved is known by its size and name, or where those leave a doubt by its hash."""
    others, places, budget = defaultdict[object, list[str]](list), dict[str, str](), _HASHED_AT_START
    for path in sorted(sizes.keys() - {file.path for file in pinned}):
        for key in ((sizes[path], name := os.path.basename(path)), sizes[path], name):
            others[key].append(path)
    taken: set[str] = set()
    for file in dict.fromkeys(pinned):
        name = os.path.basename(file.path)
        alike = [file.path] if file.path in sizes else others[file.size, name] or others[file.size] or others[name]
        same = (path for path in alike if len(alike) == 1 or _digest(path, streamed) == file.digest)
        path = places[file.path] = next((path for path in same if path not in taken), "") or _missing(file)
        taken.add(path)
        cost = min(sizes[path], 2 * _END_BYTES) if streamed else sizes[path]
        if cost <= budget or sizes[path] != file.size:
            budget -= cost * check_local_file(file.moved_to(path), streamed)
        if streamed and _index_digest(path) != file.index_digest:
            raise DataError(f"{index_path(path)} changed since the run began", _RESTORE)
    return places


def _missing(file: SourceFile) -> str:
    raise DataError(f"{file.name} was among the files when the run began", _RESTORE)


def check_local_file(file: SourceFile, streamed: bool) -> bool:
    """Returns whether it needed the hash. A copy on another disk has another mtime, and the same content."""
    stat = os.stat(file.path)
    if stat.st_size != file.size or (stat.st_mtime_ns != file.mtime_ns and _digest(file.path, streamed) != file.digest):
        raise DataError(f"{file.path} changed since the run began", _RESTORE)
    return stat.st_mtime_ns != file.mtime_ns


def _index_digest(shard: str) -> str | None:
    path = index_path(shard)
    return _digest(path, ends_only=True) if path and os.path.exists(path) else None


def _digest(path: str, ends_only: bool) -> str:
    """Streamed files can add up to terabytes, so only their ends are hashed; the footer describes all the rest."""
    return _digest_at(path, ends_only, (stat := os.stat(path)).st_size, stat.st_ctime_ns)


@lru_cache(1 << 16)
def _digest_at(path: str, ends_only: bool, size: int, _changed_ns: int) -> str:
    digest = xxhash.xxh3_128()
    with open(path, "rb") as file:
        while chunk := file.read(_END_BYTES):
            digest.update(chunk)
            if ends_only:
                file.seek(max(file.tell(), size - _END_BYTES))
    return digest.hexdigest()
