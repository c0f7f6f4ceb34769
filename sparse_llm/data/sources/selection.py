"""Resolves the config's paths, globs, URLs and repositories to files."""

import contextlib
import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from huggingface_hub.utils import httpx

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.sources import hub
from sparse_llm.data.sources.declared import ALL
from sparse_llm.data.sources.listing import entries, is_url, list_local
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.sources.splits import NO_SPLIT, FileChoice, Listing, choose_files, no_training_files


class Selection(NamedTuple):
    files: list[SourceFile]  # each once, in the order of the entries
    notes: list[str]  # what was taken from each folder, and what was left out
    leaves_out: bool = False


def select_training(cfg: DataConfig, network: Network, taken: Collection[SourceFile]) -> Selection:
    """Selects the training files, except those already `taken` for validation."""
    if not cfg.repo:
        return select(cfg.files, "data.files", cfg, network, cfg.split, taken)
    listing, folder = hub.list_repo(network, cfg.repo, cfg.revision, cfg.subset, cfg.split)
    files, (note,), _ = _choose(listing, folder, "data.repo", cfg, cfg.split, taken)
    return Selection(files, [f"{note}, at commit {folder.revision}"])


def select(
    value: Any, key: str, cfg: DataConfig, network: Network, split: str | None, taken: Collection[SourceFile] = ()
) -> Selection:
    """Selects the files that a config value names.

    `split=None` selects for validation: a folder's validation split, or else its test split, or else all of it.
    """
    files: list[SourceFile] = []
    notes: list[str] = []
    leaves_out = False
    for entry in entries(value, key):
        if is_url(entry) and not entry.startswith("hf://"):
            try:
                httpx.URL(entry)
            except httpx.InvalidURL as error:
                raise DataError(f"{key} holds a URL that is not valid ({error}); check it.") from None
            description = network.describe(entry)
            files.append(SourceFile(entry, description.size, etag=description.etag))
            continue
        if is_url(entry):
            listing, folder = hub.list_url(network, entry)
        else:
            listing = list_local(entry, key, cfg.format is not None)
            folder = SourceFile(listing.root, None)
        named = entry if is_url(entry) else os.path.abspath(os.path.expanduser(entry))
        if [listing.root + name for name in listing.sizes] == [named]:
            files += _pinned(listing, folder, key, list(listing.sizes))  # a file named explicitly is always read
        else:
            chosen = _choose(listing, folder, key, cfg, split, taken)
            files, notes, leaves_out = files + chosen.files, notes + chosen.notes, leaves_out or chosen.leaves_out
    if files and not (files := [file for file in dict.fromkeys(files) if file not in taken]):
        raise no_training_files()
    return Selection(files, notes, leaves_out)


def _choose(
    listing: Listing, folder: SourceFile, key: str, cfg: DataConfig, split: str | None, taken: Collection[SourceFile]
) -> Selection:
    held = {file.path.removeprefix(folder.path) for file in taken if file.repo == folder.repo}
    choice = choose_split(listing, key, cfg, split, held)
    return Selection(
        _pinned(listing, folder, key, choice.names), [choice.describe(listing.place)], bool(choice.left_out)
    )


def choose_split(listing: Listing, key: str, cfg: DataConfig, split: str | None, held: set[str]) -> FileChoice:
    """`split=None` chooses for validation, as in `select`."""

    def choose(split: str) -> FileChoice:
        return choose_files(listing, key, split, cfg.subset, cfg.format is not None, held, cfg.text_column)

    if split is not None:
        return choose(split)
    for split in () if listing.is_glob else ("validation", "test"):
        with contextlib.suppress(DataError):
            # Skip a match that is only a word in a file's title, as in "Nuclear test ban.txt".
            if NO_SPLIT not in (choice := choose(split)).left_out:
                return choice
    return choose(ALL)


def _pinned(listing: Listing, folder: SourceFile, key: str, names: list[str]) -> list[SourceFile]:
    files = [replace(folder, path=folder.path + name, size=listing.sizes[name]) for name in names]
    if folder.repo:
        return files
    for file in files:
        if not os.path.isfile(file.path) or not os.access(file.path, os.R_OK):
            raise DataError(f"{key}: {file.path} is not a readable file; fix its link or permissions, or leave it out.")
    return [replace(file, mtime_ns=os.stat(file.path).st_mtime_ns) for file in files]
