"""Turns plain config values into dataclasses, and names the key of any value that does not fit."""

import dataclasses
import difflib
import json
import math
import typing
from collections.abc import Iterable
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar

T = TypeVar("T")

_WANTED = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text, in quotes if need be"}


class ConfigError(Exception):
    """A setting that is unknown or of the wrong type."""


def unknown_key(key: str, known: Iterable[str]) -> ConfigError:
    known = list(known)
    same_name = [other for other in known if other.rpartition(".")[2] == key.rpartition(".")[2]]
    close = same_name or difflib.get_close_matches(key, known, n=1, cutoff=0.75)
    way_out = f"did you mean {' or '.join(close)}?" if close else "add `--cfg job` in its place to list them."
    return ConfigError(f"{key} is not a config key; {way_out}")


def all_keys(schema: Any, prefix: str = "") -> list[str]:
    keys = []
    for name, kind in typing.get_type_hints(schema).items():
        keys += all_keys(kind, f"{prefix}{name}.") if dataclasses.is_dataclass(kind) else [prefix + name]
    return keys


def typed(schema: type[T], values: Any, prefix: str = "") -> T:
    if not isinstance(values, dict):
        raise ConfigError(
            f"{prefix[:-1]} is a section, not a value; set its keys, as in {all_keys(schema, prefix)[0]}=."
        )
    kinds = typing.get_type_hints(schema)
    for name in values.keys() - kinds.keys():
        raise unknown_key(f"{prefix}{name}", all_keys(schema, prefix))
    for field in dataclasses.fields(schema):  # type: ignore[arg-type]
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise ConfigError(f"{prefix}{field.name} is missing; give it a value.")
    # In the schema's order, so that a wrong value is blamed on its own key before one that is interpolated from it.
    return schema(**{name: _convert(kinds[name], values[name], prefix + name) for name in kinds if name in values})


def _convert(kind: Any, value: Any, key: str) -> Any:
    origin, options = typing.get_origin(kind), typing.get_args(kind)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return typed(kind, value, f"{key}.")
    if origin in (UnionType, typing.Union):
        (kind,) = set(options) - {NoneType}
        return None if value is None else _convert(kind, value, key)
    if kind is Any or (origin is Literal and value in options):
        return value
    if type(value) in (int, float) and math.isfinite(value):
        # `steps=1e4` arrives as a float, and `run.dir=2024` as an int.
        if kind is float or (kind is int and value == int(value)) or (kind is str and type(value) is int):
            return kind(value)
    elif type(value) is kind and kind is not float:
        return value
    wanted = f"one of {', '.join(options)}" if origin is Literal else _WANTED[kind]
    raise ConfigError(f"{key}={json.dumps(value)} is not valid; use {wanted}.")
