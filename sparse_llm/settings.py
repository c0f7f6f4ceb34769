"""Config sections are frozen dataclasses, which pydantic validates.

A field states everything about its key once: the type, the range, the default, and whether it `MayChange` on a resume.
"""

import dataclasses
import difflib
import functools
import json
import typing
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from sparse_llm.errors import ConfigError

T = TypeVar("T")
_MAY_CHANGE = "may change on a resume"

# The key, or each key of the section, affects how a run is carried out or watched, but not what it computes.
MayChange = Annotated[T, _MAY_CHANGE]

_RULES = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)
_TYPES = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a finite number",
    "finite_number": "a finite number",
    "string_type": "text, in quotes if need be",
    "dict_type": "a mapping, such as {k:7}",
    "list_type": "a list, such as [a,b]",
}
_BOUNDS = {"gt": "above", "ge": "of at least", "lt": "below", "le": "of at most"}


class Setting(NamedTuple):
    default: Any  # `dataclasses.MISSING` if a config file must give it
    may_change: bool
    range: str | None  # in words, from `Field(description=...)`, where a bound alone would not help
    form: str | None = None  # of a list or a mapping, in words, from `Field(title=...)`

    @property
    def is_required(self) -> bool:
        return self.default is dataclasses.MISSING


@functools.cache
def settings_in(section: Any) -> dict[str, Setting]:
    """Every key of a dataclass and of those within it, by dotted name."""
    found, hints = {}, typing.get_type_hints(section, include_extras=True)
    for field in dataclasses.fields(section):
        info = FieldInfo.from_annotation(hints[field.name])
        may_change = _MAY_CHANGE in info.metadata
        if dataclasses.is_dataclass(info.annotation):
            for key, inner in settings_in(info.annotation).items():
                found[f"{field.name}.{key}"] = inner._replace(may_change=may_change or inner.may_change)
        else:
            default = field.default_factory() if callable(field.default_factory) else field.default
            default = default if default is dataclasses.MISSING else plain(default)
            found[field.name] = Setting(default, may_change, info.description, info.title)
    return found


def defaults_of(section: Any) -> dict[str, Any]:
    """By dotted key."""
    return flatten({key: setting.default for key, setting in settings_in(section).items() if not setting.is_required})


def plain(value: Any) -> Any:
    """As JSON and YAML hold it: dicts for dataclasses, lists for tuples, and text for paths."""
    return json.loads(json.dumps(value, default=lambda v: vars(v) if dataclasses.is_dataclass(v) else str(v)))


def as_override(value: object) -> str:
    """As a user would type it after `key=`."""
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def flatten(settings: Mapping[Any, Any]) -> dict[str, Any]:
    """By dotted key."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= (
            {f"{key}.{k}": v for k, v in flatten(value).items()} if isinstance(value, Mapping) else {str(key): value}
        )
    return flat


def setting_of(flat: Mapping[str, Any], key: str) -> Any:
    """Undoes `flatten` for one key, which may hold a mapping. None if it is absent."""
    inner = dict.fromkeys(name[len(key) + 1 :].split(".")[0] for name in flat if name.startswith(f"{key}."))
    return {name: setting_of(flat, f"{key}.{name}") for name in inner} or flat.get(key)


def parse(section: type[T], values: Any, prefix: str = "") -> T:
    """Builds the dataclass from nested values, or raises a `ConfigError` that names the first wrong key."""
    values = plain(values)
    while True:
        try:
            return _adapter(section).validate_json(json.dumps([values]))[0]  # type: ignore[arg-type]
        except ValidationError as error:
            problems = error.errors()
            if not any(_convert_in_place([values], problem) for problem in problems):
                raise _explain(section, problems, prefix) from None


def unknown_key(key: str, known: Iterable[str]) -> ConfigError:
    known = list(known)
    same_name = [other for other in known if other.rpartition(".")[2] == key.rpartition(".")[2]]
    close = same_name or difflib.get_close_matches(key, known, n=1, cutoff=0.75)
    way_out = f"did you mean {' or '.join(close)}?" if close else "add `--cfg job` in its place to list them."
    return ConfigError(f"{key} is not a config key; {way_out}")


@functools.cache
def _adapter(section: Any) -> TypeAdapter[list[Any]]:
    # pydantic takes rules only for a container, whose dataclasses then inherit them.
    return TypeAdapter(list[section], config=_RULES)


def _convert_in_place(values: Any, problem: Any) -> bool:
    """Hydra reads `train.steps=1e4` as a float, and `run.dir=2024` as an int. Nothing else is converted."""
    value = problem["input"]
    kind = {("int_type", float): int, ("string_type", int): str}.get((problem["type"], type(value)))
    if kind is None or value % 1 != 0:
        return False
    for part in problem["loc"]:  # which also names the members of a union
        if part in (range(len(values)) if isinstance(values, list) else values):
            if not isinstance(values[part], dict | list):
                values[part] = kind(value)
                return True
            values = values[part]
    return False


def _explain(section: Any, problems: list[Any], prefix: str) -> ConfigError:
    """Sections come in order, so a wrong value is blamed on its own key before one that is interpolated from it."""
    known = {prefix + key: setting for key, setting in settings_in(section).items()}

    def key_of(problem: Any) -> str:
        path = prefix + ".".join(map(str, problem["loc"][1:]))
        return next((key for key in known if f"{path}.".startswith(f"{key}.")), path)

    first, key = problems[0], key_of(problems[0])
    given = f"{key}={as_override(first['input'])}"
    if key in known and (form := known[key].form):
        return ConfigError(f"{given} is not valid; use {form}.")
    if first["type"] == "missing":
        return ConfigError(f"{key} is missing; give it a value.")
    if inner := next((other for other in known if other.startswith(f"{key}.")), None):
        return ConfigError(f"{key} is a section, not a value; set its keys, as in {inner}=.")
    if key not in known:
        return unknown_key(key, known)
    for name, words in _BOUNDS.items():
        if (bound := first.get("ctx", {}).get(name)) is not None:
            return ConfigError(f"{given} is out of range; use a value {known[key].range or f'{words} {bound:g}'}.")
    wanted = dict.fromkeys(_wanted(problem) for problem in problems if key_of(problem) == key)
    return ConfigError(f"{given} is not valid; use {' or '.join(wanted)}.")


def _wanted(problem: Any) -> str:
    if problem["type"] == "literal_error":
        return "one of " + problem["ctx"]["expected"].replace("'", "").replace(" or ", ", ")
    return _TYPES.get(problem["type"], f"another value ({problem['msg']})")
