"""Lists and pins the files of a source, and notices when local ones have changed."""

import logging
import os
from dataclasses import replace
from typing import Any

import httpx2
import xxhash

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.sources import hub
from sparse_llm.data.sources.listing import entries, is_url, local_files
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.source_file import SourceFile

log = logging.getLogger(__name__)

_END_BYTES = 1 << 20


def list_files(value: Any, key: str, cfg: DataConfig, network: Network) -> list[SourceFile]:
    """The files that a config value names, each once, in the order of its entries."""
    files: list[SourceFile] = []
    for entry in entries(value, key):
        if entry.startswith("hf://"):
            files += hub.list_url(network, entry, cfg.format is not None)
        elif is_url(entry):
            try:
                httpx2.URL(entry)
            except httpx2.InvalidURL as error:
                raise DataError(f"{key} holds a URL that is not valid ({error}); check it.") from None
            description = network.describe(entry)
            files.append(SourceFile(entry, description.size, etag=description.etag))
        else:
            paths, passed_over = local_files(entry, key, cfg.format is not None)
            if passed_over:
                log.warning(
                    "%s: left out %d files that are not data, such as %s", key, len(passed_over), passed_over[0]
                )
            files += [SourceFile(path, (stat := os.stat(path)).st_size, mtime_ns=stat.st_mtime_ns) for path in paths]
    return list(dict.fromkeys(files))


def with_digest(file: SourceFile, streamed: bool) -> SourceFile:
    return file if file.is_remote else replace(file, digest=_digest(file.path, streamed))


def check_unchanged(pinned: list[SourceFile], cfg: DataConfig, streamed: bool) -> None:
    """Refuses if the local files that the config names are not those that were pinned."""
    now = {
        path
        for key in ("files", "validation_files")
        for entry in entries(getattr(cfg, key), f"data.{key}")
        if not is_url(entry)
        for path in local_files(entry, f"data.{key}", cfg.format is not None)[0]
    }
    then = {file.path: file for file in pinned if not file.is_remote}
    if not streamed and now != set(then) and len(now) == len(then):
        # The run has its own copy of the text, so the files may have moved, as they do with a whole project.
        old, new = (os.path.commonpath(list(paths)) for paths in (then, now))
        moved = {new + path.removeprefix(old): file for path, file in then.items()}
        if now == set(moved):
            then = {path: replace(file, path=path, mtime_ns=None) for path, file in moved.items()}
    for path in sorted(now | set(then)):
        if path not in then:
            raise DataError(f"{path} was not among the files when the run began; move it away or use a new run.dir.")
        if path not in now:
            raise DataError(f"{path} was among the files when the run began; restore it or use a new run.dir.")
        check_local_file(then[path], streamed)


def check_local_file(file: SourceFile, streamed: bool) -> None:
    stat = os.stat(file.path)
    # A copy to another disk changes the time but not the content, so a new time only calls for a closer look.
    if stat.st_size != file.size or (stat.st_mtime_ns != file.mtime_ns and _digest(file.path, streamed) != file.digest):
        raise DataError(f"{file.path} changed since the run began; restore it or use a new run.dir.")


def _digest(path: str, ends_only: bool) -> str:
    """Streamed files can add up to terabytes, so only their ends are hashed; the footer describes all the rest."""
    digest = xxhash.xxh3_128()
    with open(path, "rb") as file:
        while chunk := file.read(_END_BYTES):
            digest.update(chunk)
            if ends_only:
                file.seek(max(file.tell(), os.fstat(file.fileno()).st_size - _END_BYTES))
    return digest.hexdigest()
