"""Data sets that declare their own splits, in a dataset card or in the files that `save_to_disk` writes."""

import json
import re
from collections.abc import Callable, Collection
from typing import Any

import yaml
from fsspec.utils import glob_translate

from sparse_llm.data.errors import DataError

ALL = "all"  # as `data.split`: every split


def card_configs(readme: str) -> Any:
    match = re.match(r"\ufeff?\s*---\s*\n(.*?)\n---", readme, re.DOTALL)
    try:
        return yaml.safe_load(match[1])["configs"] if match else None
    except (yaml.YAMLError, KeyError, TypeError):  # front matter that is not a dataset card
        return None


def card_patterns(configs: Any, place: str, subset: str | None, split: str) -> tuple[list[str], bool]:
    """Returns the globs of a subset's files, and whether they already select only `split`."""
    if not configs:
        if subset not in (None, "default"):
            raise DataError(f"data.subset={subset}: {place} has no subsets; set data.subset=null.")
        return ["**"], False
    try:
        config = _choose_config(configs, place, subset)
        declared = as_list(config.get("data_files") or "**")
        splits = {"train": declared} if config.get("data_files") else {split: declared}
        if isinstance(declared[0], dict):
            splits = {entry["split"]: as_list(entry["path"]) for entry in declared}
        folder = f"{config['data_dir'].rstrip('/')}/" if config.get("data_dir") else ""
        paths = [path for name in _wanted(splits, split, place) for path in splits[name]]
        return [re.sub(r"(^|(?<=/))\./", "", folder + path) for path in paths], bool(config.get("data_files"))
    except (KeyError, TypeError, AttributeError) as error:
        raise DataError(
            f"The card of {place} has `configs` that cannot be read; name the files with a glob."
        ) from error


def matching(names: Collection[str], patterns: list[str]) -> list[str]:
    # `datasets` also takes `**` in the middle of a name, as in data/**.parquet.
    patterns = [re.sub(r"(?<=[^/])\*\*|\*\*(?=[^/])", "*", pattern) for pattern in patterns]
    wanted = re.compile("|".join(map(glob_translate, patterns)))
    return [name for name in names if wanted.match(name)]


def saved_files(
    names: Collection[str], read: Callable[[str], str], root: str, place: str, split: str
) -> list[str] | None:
    """The files of a `save_to_disk` folder, or None if `root` is not one. `root` is empty or ends in a slash."""

    def field(name: str, key: str) -> Any:
        try:
            return json.loads(read(name))[key] if name in names else None
        except (ValueError, KeyError, TypeError):  # another program's file of that name
            return None

    splits = field(f"{root}dataset_dict.json", "splits")
    files = []
    for folder in [f"{root}{name}/" for name in _wanted(splits, split, place)] if splits else [root]:
        if (listed := field(f"{folder}state.json", "_data_files")) is None and not splits:
            return None
        files += [f"{folder}state.json"] if listed is None else [folder + entry["filename"] for entry in listed]
    if missing := [name for name in files if name not in names]:
        raise DataError(f"{place} lacks {missing[0]}, which it was saved with; copy or save it again.")
    return files


def _wanted(splits: Collection[str], split: str, place: str) -> list[str]:
    if split in splits:
        return [split]
    if split != ALL:
        raise DataError(f"data.split={split} is not a split of {place}; use one of {', '.join(splits)}.")
    return list(splits)


def _choose_config(configs: list[dict[str, Any]], place: str, subset: str | None) -> dict[str, Any]:
    for config in sorted(configs, key=lambda config: not config.get("default")):
        is_default = len(configs) == 1 or config.get("default") or config["config_name"] == "default"
        if config["config_name"] == subset or (subset is None and is_default):
            return config
    names = [str(config["config_name"]) for config in configs]
    listed = ", ".join(names[:10]) + (f" or {len(names) - 10} more" if len(names) > 10 else "")
    raise DataError(f"data.subset={subset or 'null'} is not a subset of {place}; use one of {listed}.")


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
