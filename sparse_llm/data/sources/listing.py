"""Turns the files, folders and globs that a user names into a sorted list of files."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from sparse_llm.data.errors import DataError

FORMATS = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".arrow": "arrow",
    ".jsonl": "json",
    ".ndjson": "json",
    ".json": "json",
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".txt": "text",
    ".text": "text",
    ".md": "text",
    ".markdown": "text",
    ".rst": "text",
}
COMPRESSION_SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")

# What `datasets` and the hub keep beside the tables of a data set.
_SIDE_FILES = {"readme.md", "dataset_info.json", "dataset_infos.json", "dataset_dict.json", "state.json"}


def format_of(name: str) -> str | None:
    path = PurePosixPath(name.lower())
    if path.suffix in COMPRESSION_SUFFIXES:
        path = path.with_suffix("")
    return FORMATS.get(path.suffix)


def is_url(entry: str) -> bool:
    return re.match(r"(https?|hf)://", entry, re.IGNORECASE) is not None


def entries(value: Any, key: str) -> list[str]:
    """A config value that is nothing, one path or a list of paths, as a list."""
    if value is None:
        return []
    items = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    for item in items:
        if not isinstance(item, str | os.PathLike) or not os.fspath(item):
            raise DataError(f"{key} holds {item!r}; give a file, folder, glob or URL in quotes, or a list of them.")
        if re.match(r"\w+://", str(item)) and not is_url(str(item)):
            raise DataError(f"{key}={item}: only http, https and hf URLs are read; mount or download the files.")
    return [os.fspath(item) for item in items]


def data_files(names: list[str], any_suffix: bool) -> list[str]:
    """Of the files found in a folder, those that hold documents."""
    found = [name for name in names if any_suffix or format_of(name)]
    rest = [name for name in found if os.path.basename(name).lower() not in _SIDE_FILES]
    return rest if any(format_of(name) not in ("text", None) for name in rest) else found


def local_files(entry: str, key: str, any_suffix: bool = False) -> tuple[list[str], list[str]]:
    """The absolute paths that `entry` stands for, and those in its folders that were passed over."""
    path = os.path.expanduser(entry)
    # A name that exists is never a pattern: `a[1].txt` means itself.
    matches = [path] if os.path.exists(path) else _glob(path)
    if not matches:
        raise DataError(f"{key}={entry} matches no file (looked from {Path.cwd()}); check the path.")
    named: list[str] = []
    found: list[str] = []
    for match in map(os.path.abspath, matches):
        if os.path.isdir(match):
            found += _walk(match, set())
        else:
            (named if matches == [path] else found).append(match)
    files = sorted({*named, *data_files(found, any_suffix)})
    if not files or not (any_suffix or all(map(format_of, named))):
        raise DataError(
            f"{key}={entry} has no file that ends in {', '.join(FORMATS)}; "
            "check the path, or name the format, as in data.format=text."
        )
    for file in files:
        if not os.path.isfile(file) or not os.access(file, os.R_OK):
            raise DataError(f"{key}: {file} is not a readable file; fix its link or permissions, or leave it out.")
    return files, sorted(set(found) - set(files))


def _glob(pattern: str) -> list[str]:
    # Brackets are more often part of a name, as in `books [en]/*.txt`, than a character class.
    return glob.glob(pattern.replace("[", "[[]"), recursive=True) or glob.glob(pattern, recursive=True)


def _walk(folder: str, seen: set[str]) -> Iterator[str]:
    if (real := os.path.realpath(folder)) in seen:
        return
    seen.add(real)
    try:
        children = sorted(os.scandir(folder), key=lambda child: child.name)
    except OSError as error:
        raise DataError(f"{folder} cannot be listed ({error.strerror}); fix its permissions.") from None
    for child in children:
        if child.name.startswith((".", "~$")) or child.name == "__MACOSX":
            continue
        if not child.is_dir():
            yield child.path
        elif not _is_run_folder(Path(child.path)):
            yield from _walk(child.path, seen)


def _is_run_folder(folder: Path) -> bool:
    """With `data.files=.`, the output of this run and of earlier ones lies among the data."""
    return (folder / "data" / "corpus.json").exists() or (folder / "data.partial").exists()
