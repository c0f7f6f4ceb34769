"""Finds tasks, groups and tags through lm-eval's own index."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lm_eval.tasks
from lm_eval.tasks._index import Entry, Kind, TaskIndex
from lm_eval.tasks._yaml_loader import load_yaml

Index = dict[str, Entry]

_STOCK = Path(lm_eval.tasks.__file__).resolve().parent


@functools.cache
def full_index() -> Index:
    """The index of all stock tasks. Building it parses 14,000 YAML files, so `stock_index` avoids it if it can."""
    return TaskIndex.build([_STOCK])


def stock_index(name: str) -> Index:
    """An index with the stock task, group or tag `name` and its members. Tries the task's likely folder first."""
    near = {_STOCK / name, _STOCK / name.split("_")[0]}
    entry = TaskIndex.build(sorted(filter(Path.is_dir, near))).get(name) if name.isidentifier() else None
    return {name: entry} if entry and entry.kind == Kind.TASK else dict(full_index())


def own_index(path: Path) -> tuple[str, Index]:
    """The name that a user's YAML declares, and an index for it. A group's folder is searched as by --include_path."""
    path = path.expanduser().resolve()
    own: Index = {}
    TaskIndex.process_cfg(load_yaml(path, resolve_func=False), path, own)
    name, entry = next(iter(own.items()))
    if entry.kind != Kind.GROUP:
        return name, {name: entry}
    return name, full_index() | TaskIndex.build([path.parent]) | {name: entry}


def is_stock(entry: Entry) -> bool:
    return entry.yaml_path is not None and entry.yaml_path.resolve().is_relative_to(_STOCK)


def members(name: str, index: Index) -> list[str]:
    """The tasks that `name` expands to.

    This includes names that the index lacks, but not tasks defined inline in a group.
    """
    return list(dict.fromkeys(_leaves(name, index)))


def _leaves(member: str | dict[str, Any], index: Index) -> Iterator[str]:
    if isinstance(member, dict):  # a task with settings of its own, or another group
        name = member.get("group", member.get("task"))
        children = [name] if name in index else member.get("task", []) if "group" in member else []
    elif (entry := index.get(member)) and entry.kind == Kind.GROUP:
        children = entry.cfg.get("task", [])
    elif entry and entry.kind == Kind.TAG:
        children = sorted(entry.tags)
    else:
        yield member
        return
    for child in [children] if isinstance(children, str) else children:
        yield from _leaves(child, index)
