"""Selects the files of a split in a folder, a repository or an archive. docs/data.md states the rules."""

import json
import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import NamedTuple

from sparse_llm.data.errors import DataError
from sparse_llm.data.sources import declared
from sparse_llm.data.sources.data_files import data_and_unknown
from sparse_llm.data.sources.declared import ALL
from sparse_llm.data.sources.kinds import (
    FORMATS,
    format_of,
    is_datasets_metadata,
    is_media,
    is_readme_or_license,
    is_token_index,
)

DECLARATIONS = ("README.md", "dataset_dict.json", "state.json")  # the files that can define splits
NOT_DATA, NO_SPLIT = "that are not data", "of no split"

# The words and separators by which `datasets` recognises a split.
_WORDS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "dev", "val"),
    "test": ("test", "testing", "eval", "evaluation"),
}
_SPLIT_OF = {word: split for split, words in _WORDS.items() for word in words}
_SEPARATORS = re.compile(r"[-._ 0-9/]+")
_SHARD = re.compile(r"data/(\w[\w.]*)-\d{5}-of-\d{5}[^/]*\.[^/]*")


class SplitHint(NamedTuple):
    """The splits that a file's path suggests."""

    scheme: int  # precedence, as in `datasets`: 3 for a shard name, 2 for a folder name, 1 for a file name
    splits: set[str]


_NO_SPLIT = SplitHint(0, set())


@dataclass(frozen=True)
class Listing:
    """All the files in a folder, a glob, a repository or an archive."""

    place: str  # the name to show in messages
    root: str  # `root + name` names a file in `data.files`
    sizes: dict[str, int]
    read: Callable[[str], str]
    is_glob: bool = False
    is_split: bool = False  # a dataset card has already narrowed the files to the split


@dataclass
class FileChoice:
    names: list[str]
    what: str = "all files"
    left_out: dict[str, list[str]] = field(default_factory=dict)  # by reason

    def keep(self, names: list[str], reason: str) -> None:
        kept = set(names)
        if rest := [name for name in self.names if name not in kept]:
            self.left_out.setdefault(reason, []).extend(rest)
        self.names = [name for name in self.names if name in kept]

    def describe(self, place: str) -> str:
        parts = [
            f"{len(names):,} {reason} ({names[0]}{', ...' * (len(names) > 1)})"
            for reason, names in self.left_out.items()
        ]
        return f"{self.what} of {place}" + (f", leaving out {' and '.join(parts)}" if parts else "")


def choose_files(
    listing: Listing, key: str, split: str, subset: str | None, any_suffix: bool, held: set[str], column: str
) -> FileChoice:
    """Chooses the files of `split`, except those `held` for validation. `key` is the config key, for messages."""
    choice = FileChoice(sorted(listing.sizes))
    settled = _follow_declarations(listing, choice, split, subset) or listing.is_split
    choice.keep([name for name in choice.names if name not in held], "held for validation")
    rest = [name for name in choice.names if not is_readme_or_license(name) and not is_datasets_metadata(name)]
    unknown: list[str] = []
    if any_suffix:
        data = [name for name in rest if not is_media(name) and not is_token_index(name)]
    else:
        data, unknown = data_and_unknown({name: listing.sizes[name] for name in rest}, column, listing.is_glob)
    _refuse_unknown_kinds(listing, key, data, unknown)
    splits = {name: _splits_of(name, split) for name in data}
    if not settled and all(format_of(name) == "text" for name in data):
        if split == "train" and _are_titles(splits):
            splits = dict.fromkeys(data, _NO_SPLIT)
        if _are_articles(splits):  # in a folder of articles, a README or licence counts as one too
            splits |= {name: _NO_SPLIT for name in choice.names if is_readme_or_license(name) and format_of(name)}
    choice.keep(list(splits), NOT_DATA)
    if not choice.names and held & listing.sizes.keys():
        raise no_training_files()
    if not choice.names:
        raise DataError(
            f"{key}={listing.place} has no file that ends in {', '.join(FORMATS)}",
            "check the path, or name the format, as in data.format=text.",
        )
    if settled and split != ALL:
        choice.what = f"the {split} split"
    elif split != ALL:
        _pick_split(listing, choice, splits, key, split)
    return choice


def names_a_split(listing: Listing, split: str) -> bool:
    return any(_splits_of(name, split).splits for name in listing.sizes)


def no_training_files() -> DataError:
    return DataError("data.validation_files takes all the training files; unset it to hold out a fraction of them.")


def _follow_declarations(listing: Listing, choice: FileChoice, split: str, subset: str | None) -> bool:
    """Keeps the files that dataset cards and `save_to_disk` folders declare, at any depth.

    Returns whether a declaration at the root settles the split.
    """
    roots = {name.removesuffix(base) for name in choice.names if (base := PurePosixPath(name).name) in DECLARATIONS}
    done: list[str] = []
    for root in [] if listing.is_split else sorted(roots):
        if root.startswith(tuple(done)):
            continue
        place, settles, card = listing.root + root if root else listing.place, True, f"{root}README.md"
        files = declared.saved_files(listing.sizes, listing.read, root, place, split)
        if files is None and card in listing.sizes and (configs := declared.card_configs(listing.read(card))):
            patterns, settles = declared.card_patterns(configs, place, None if root else subset, split)
            inside = [name.removeprefix(root) for name in choice.names if name.startswith(root)]
            files = [root + name for name in declared.matching(inside, patterns)]
        if files is None:
            continue
        outside = [name for name in choice.names if not name.startswith(root)]
        choice.keep(files + outside, "not listed for this split")
        done += [root] * settles
    return "" in done


def _refuse_unknown_kinds(listing: Listing, key: str, data: list[str], unknown: list[str]) -> None:
    """Raises if most bytes are in files of unknown format, or the run would train on just the notes beside them."""
    known_bytes, unknown_bytes = (sum(listing.sizes[name] for name in names) for names in (data, unknown))
    if unknown_bytes > known_bytes:
        largest = max(sorted(unknown), key=listing.sizes.__getitem__)
        known = [_setting(key, f"{listing.root}**/*{PurePosixPath(name).suffix}") for name in data[:1]]
        raise DataError(
            f"Most of {listing.place} is in files whose format cannot be inferred from the name, such as {largest}",
            " or leave those out, as in ".join(["name the format, as in data.format=text", *known]),
        )


def _splits_of(name: str, wanted: str) -> SplitHint:
    name = name.lower()
    if shard := _SHARD.fullmatch(name):
        return SplitHint(3, {shard[1]})
    known = {wanted.lower(): wanted.lower()} | _SPLIT_OF
    folders, _, file = name.rpartition("/")
    for scheme, words in ((2, _SEPARATORS.split(folders)), (1, _SEPARATORS.split(file)[:-1] or [file])):
        if found := {known[word] for word in words if word in known}:
            return SplitHint(scheme, found)
    return _NO_SPLIT


def _are_articles(splits: dict[str, SplitHint]) -> bool:
    named = [hint.splits for hint in splits.values() if hint.splits]
    return not splits or (len(named) < len(splits) and not any("train" in names for names in named))


def _are_titles(splits: dict[str, SplitHint]) -> bool:
    """Whether `train` is only a word in the titles of a few articles, as in "The night train.txt"."""

    def other_words(name: str) -> tuple[str, ...]:
        stem = _SEPARATORS.split(PurePosixPath(name.lower()).name)
        return tuple(word for word in stem if word and word not in _SPLIT_OF and f".{word}" not in FORMATS)

    named = {name: scheme for name, (scheme, found) in splits.items() if found}
    train = [name for name in named if "train" in splits[name].splits]
    siblings = {other_words(name) for name in named.keys() - train}  # as wiki.test.txt is of wiki.train.txt
    titled = all(named[name] == 1 and other_words(name) and other_words(name) not in siblings for name in train)
    return bool(train) and titled and 2 * len(named) < len(splits)


def _pick_split(listing: Listing, choice: FileChoice, splits: dict[str, SplitHint], key: str, split: str) -> None:
    others = sorted({name for _, found in splits.values() for name in found})
    wanted = split.lower() if split.lower() in others else _SPLIT_OF.get(split.lower(), split)
    hints = {name: hint for name, hint in splits.items() if wanted in hint.splits}
    # `datasets` uses the first naming scheme that matches, and silently ignores the other files.
    best = max((scheme for scheme, _ in hints.values()), default=0)
    mine = [name for name, hint in hints.items() if hint == (best, {wanted})]
    unclear = [name for name, (_, found) in splits.items() if not found] + sorted(hints.keys() - mine)
    if hints and unclear and wanted == "train":
        alone = f"{_setting(key, _glob_of(listing, mine))} to read the train split alone or " if mine else ""
        raise DataError(
            f"{listing.place} has the splits {', '.join(others)}, and {len(unclear)} file(s) of no clear split, "
            f"such as {unclear[0]}",
            f"use {alone}data.split={ALL} to read every file.",
            (ALL,),
        )
    if mine:
        choice.keep([name for name, (_, found) in splits.items() if found], NO_SPLIT)
        choice.keep(mine, "of other splits")
        choice.what = f"the {wanted} split"
    elif wanted != "train" or not (unclear or listing.is_glob):
        cause = f"{listing.place} has no {split} split, only {', '.join(others) or 'files of none'}"
        settling = (others[0], ALL) if others else ("train",)
        raise DataError(cause, f"use data.split={' or data.split='.join(settling)} to read them.", settling)
    elif named := [name for name, (_, found) in splits.items() if found]:
        choice.what = f"all files (none is named as a train split, so {named[0]} too)"


def _glob_of(listing: Listing, names: list[str]) -> str | list[str]:
    """A short value for `data.files` that names these files and no other."""
    rest = listing.sizes.keys() - set(names)
    # Cut each name after "train", which usually leaves one prefix for all shards of the split.
    starts = sorted({re.sub(r"(?i)(?<=train)(ing)?([^/a-z]|[^/]*/).*", r"\1\2", name, count=1) for name in names})
    if any(name.startswith(tuple(starts)) for name in rest):
        starts = names
    globs = [listing.root + start + "*" * (start not in listing.sizes) for start in starts]
    return globs[0] if len(globs) == 1 else globs


def _setting(key: str, value: str | list[str]) -> str:
    """Formats an override, quoted for the shell."""
    plain = isinstance(value, str) and "," not in value
    start = "data=local data.repo=null " if key == "data.repo" else ""
    text = value if plain else json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return start + shlex.quote(f"{'data.files' if start else key}={text}")
