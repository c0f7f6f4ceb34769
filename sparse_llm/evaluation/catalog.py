"""Finds lm-eval's tasks by name. Its own index parses 14,000 YAML files, so that is built only for groups and tags."""

import functools
import importlib.util
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# A top-level key with its value, which may be a list on the lines below.
_DECLARATION = re.compile(r"\n[\"']?(task|group|tag|class)[\"']? *:(.*(?:\n *(?:[-#].*)?$)*)", re.MULTILINE)
_NAME = re.compile(r"[^\s\"',\[\]-][^\n\"',\[\]]*")


def knows(name: str) -> bool:
    # A template that no task includes can declare a tag that does not exist.
    return task_file(name) is not None or (name in all_names() and name in full_index())


def all_names() -> set[str]:
    return {name for folder in _folders("") for name in _declared(folder)}


def task_file(name: str) -> Path | None:
    """The YAML of a single task. A group or a tag has none."""
    return next((_declared(folder)[name] for folder in _folders(name) if name in _declared(folder)), None)


def members(name: str) -> list[str]:
    """The single tasks that a task, a group or a tag stands for."""
    return [name] if task_file(name) else list(dict.fromkeys(_leaves(name)))


@functools.cache
def full_index() -> dict[str, Any]:
    from lm_eval.tasks import TaskManager

    return TaskManager().task_index


def _leaves(member: str | dict[str, Any]) -> Iterator[str]:
    if isinstance(member, dict):  # inside a group: a task with settings of its own, or another group
        name = member.get("group", member.get("task"))
        children = [name] if name in full_index() else member["task"] if "group" in member else []
    elif (entry := full_index().get(member)) is None:
        children = []
    elif entry.kind.name == "GROUP":
        children = entry.cfg.get("task", [])
    elif entry.kind.name == "TAG":
        children = sorted(entry.tags)
    else:
        yield member
        return
    for child in [children] if isinstance(children, str) else children:
        yield from _leaves(child)


def _folders(name: str) -> list[Path]:
    """Those named like the task come first, which mostly ends the search."""
    spec = importlib.util.find_spec("lm_eval")
    assert spec is not None and spec.origin is not None
    folders = [path for path in (Path(spec.origin).parent / "tasks").iterdir() if path.is_dir()]
    return sorted(folders, key=lambda folder: (not name.startswith(folder.name), folder.name))


@functools.cache
def _declared(folder: Path) -> dict[str, Path | None]:
    """The names in a folder, each with its file if it is a single task."""
    names: dict[str, Path | None] = {}
    for path in sorted(f"{parent}/{file}" for parent, _, files in os.walk(folder) for file in files):
        # Templates, which hold tags, often have no suffix.
        if path.endswith((".py", ".pyc", ".md", ".json")):
            continue
        with open(path, "rb", buffering=0) as file:
            values = dict(_DECLARATION.findall("\n" + file.read().decode(errors="replace")))
        if values.pop("class", None):
            values.pop("group", None)  # a task in Python, whatever else it says
        if "group" in values:
            values.pop("task", None)  # its members, which are declared elsewhere
        for key, value in values.items():
            for name in map(str.strip, _NAME.findall(re.sub(r"(^|\s)#.*", "", value))):
                if key == "task" and path.endswith(".yaml"):
                    names[name] = names.get(name) or Path(path)
                elif key != "task":
                    names.setdefault(name, None)
    return names
