"""Lists the files, folders and globs that a user names."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.kinds import FORMATS, format_of, is_hidden
from sparse_llm.data.sources.splits import Listing


def is_url(entry: str) -> bool:
    return re.match(r"(https?|hf)://", entry, re.IGNORECASE) is not None


def entries(value: Any, key: str) -> list[str]:
    """Normalises a config value (None, one path or a list of paths) to a list."""
    if value is None:
        return []
    items = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    for item in items:
        if not isinstance(item, str | os.PathLike) or not os.fspath(item):
            raise DataError(f"{key} holds {item!r}; give a file, folder, glob or URL in quotes, or a list of them.")
        if re.match(r"\w+://", str(item)) and not is_url(str(item)):
            raise DataError(f"{key}={item}: only http, https and hf URLs are read; mount or download the files.")
    return [os.fspath(item) for item in items]


def local_matches(entry: str, key: str, any_suffix: bool) -> list[str]:
    """The files and folders that `entry` names, by absolute path."""
    path = os.path.expanduser(entry)
    # A name that exists is never a pattern: `a[1].txt` means itself.
    # Megatron names a shard without its extension, and keeps its cache in a folder of that very name.
    names = [f"{path}.bin"] * os.path.exists(f"{path}.idx") + [path, f"{path}.bin"]
    if not (matches := [name for name in names if os.path.exists(name)][:1] or _glob(path)):
        raise DataError(f"{key}={entry} matches no file (looked from {Path.cwd()}); check the path.")
    if os.path.isfile(path) and not (any_suffix or format_of(path)):
        raise DataError(
            f"{key}={entry} has no file that ends in {', '.join(FORMATS)}; "
            "check the path, or name the format, as in data.format=text."
        )
    return list(map(os.path.abspath, matches))


def list_local(entry: str, key: str, any_suffix: bool) -> Listing:
    """Lists files relative to the named folder, or to the folder in which the glob begins."""
    matches, path = local_matches(entry, key, any_suffix), os.path.abspath(os.path.expanduser(entry))
    root = path
    while not os.path.isdir(root) or os.path.commonpath([root, *matches]) != root or (root != path and root in matches):
        root = os.path.dirname(root)
    root = os.path.join(root, "")
    paths = [file for match in matches for file in (_walk(match, set()) if os.path.isdir(match) else [match])]
    sizes = {file.removeprefix(root): os.path.getsize(file) if os.path.exists(file) else 0 for file in paths}

    def read(name: str) -> str:
        try:
            return Path(root, name).read_text("utf-8", "replace")
        except OSError as error:
            raise DataError(f"{root}{name} cannot be read ({error.strerror}); fix its link or permissions.") from None

    return Listing(entry, root, sizes, read, is_glob=not os.path.exists(path))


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
        if is_hidden(child.name):
            continue
        if not child.is_dir():
            yield child.path
        elif not _is_run_folder(Path(child.path)):
            yield from _walk(child.path, seen)


def _is_run_folder(folder: Path) -> bool:
    """Run folders are skipped: with `data.files=.`, the output of this and earlier runs is inside the data folder."""
    return (folder / "data" / "corpus.json").exists() or (folder / "data.partial").exists()
