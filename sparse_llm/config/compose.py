"""Hydra's part in a config: the files, the overrides, and its errors as one line. `DictConfig` stops here."""

import argparse
import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import sparse_llm
from sparse_llm.config.resolvers import register_resolvers
from sparse_llm.errors import ConfigError
from sparse_llm.settings import flatten, parse, settings_in, unknown_key

T = TypeVar("T")

_DEFAULTS = "schema_defaults"  # the configs in this group are made from the dataclasses
_DASHED_SETTING = re.compile(r"--(\w+\.[\w.]+|recipe|model|data|mlp|parallel)(=.*)?", re.DOTALL)


def config_folder() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    package = Path(sparse_llm.__file__).resolve().parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def register_schema(name: str, schema: type) -> None:
    """Makes the dataclass's defaults the first layer of configs/NAME.yaml, and defines the resolvers of our files."""
    defaults: dict[str, Any] = {}
    for key, setting in settings_in(schema).items():
        *sections, last = key.split(".")
        node = defaults
        for section in sections:
            node = node.setdefault(section, {})
        node[last] = "???" if setting.is_required else setting.default
    ConfigStore.instance().store(name, defaults, group=_DEFAULTS, package="_global_")
    register_resolvers()


@dataclass(frozen=True)
class Command:
    """The words of a command line: where the configs are, and the overrides."""

    overrides: tuple[str, ...]
    config_name: str
    config_path: str | None = None
    config_dir: Path | None = None

    @classmethod
    def parse(cls, words: Sequence[str], config_name: str) -> "Command":
        """Any other option stays among the overrides."""
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        parser.add_argument("--config-name", "-cn", nargs="?", default=config_name)
        parser.add_argument("--config-path", "-cp", nargs="?", type=_search_path)
        parser.add_argument("--config-dir", "-cd", nargs="?", type=Path)
        options, rest = parser.parse_known_args(["--cfg" if word == "-c" else word for word in words])
        rest = [_quoted_if_need_be(_adding_if_need_be(_without_dashes(word))) for word in rest]
        # Hydra's parser takes no override after an option that follows one.
        command = cls(tuple(sorted(rest, key=lambda word: not re.match(r"~|[^-].*=", word))), **vars(options))
        for key in ("hydra.run.dir", "hydra.sweep.subdir"):
            if command.names(key):
                raise ConfigError(f"{key} would be ignored; name the folder of a run or a sweep with run.dir.")
        command._refuse_shadowed_files()
        return command

    def names(self, key_or_group: str) -> bool:
        return any(word.partition("=")[0].lstrip("+") == key_or_group for word in self.overrides)

    def options(self) -> list[str]:
        """Those that say where the configs are."""
        name = None if self.config_name == "train" else self.config_name
        options = {"name": name, "path": self.config_path, "dir": self.config_dir}
        return [f"--config-{option}={value}" for option, value in options.items() if value]

    def compose(self, schema: type[T]) -> T:
        """Leaves Hydra's global state as it was, so that it also works inside a user's own Hydra application."""
        hydra = HydraConfig.instance()
        before = hydra.cfg
        try:
            with explained_errors(schema):
                composed = self._loader().load_configuration(self.config_name, list(self.overrides), RunMode.RUN)
            hydra.set_config(composed)  # for ${hydra:...}
            return typed(schema, OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"]))
        finally:
            hydra.cfg = before

    def given_keys(self) -> set[str]:
        """The keys, as section.name, that the overrides or a config file of the user's own set."""
        loader, overrides = self._loader(), OverridesParser.create().parse_overrides(list(self.overrides))
        keys = set(flatten({override.key_or_group: override.value() for override in overrides}))
        if any(override.key_or_group == "model" and isinstance(override.value(), str) for override in overrides):
            keys |= {"model.layers", "model.hidden_size", "model.heads"}  # a size was chosen by name
        if any(override.key_or_group == "data" and isinstance(override.value(), str) for override in overrides):
            keys.add("data.name")
        _, repository = loader._parse_overrides_and_create_caching_repo(self.config_name, list(self.overrides))
        for entry in loader.compute_defaults_list(self.config_name, list(self.overrides), RunMode.RUN).defaults:
            file = repository.load_config(entry.config_path or "")
            is_ours = (entry.config_path or "").startswith(("hydra/", f"{_DEFAULTS}/"))
            if file and file.path != f"file://{config_folder()}" and not is_ours:
                content: Any = OmegaConf.to_container(file.config)
                keys |= set(flatten({entry.package: content} if entry.package else content))
        return {".".join(key.split(".")[:2]) for key in keys}

    def _loader(self) -> ConfigLoaderImpl:
        setup_globals()
        search_path = create_config_search_path(self.config_path or str(config_folder()))
        if self.config_dir:
            search_path.prepend("command-line", f"file://{self.config_dir.absolute()}", SearchPathQuery("schema"))
        return ConfigLoaderImpl(search_path)

    def _refuse_shadowed_files(self) -> None:
        """Hydra would take our file over the user's of the same name, and say nothing."""
        if self.config_dir is None:
            return
        if not self.config_dir.is_dir():
            raise ConfigError(f"--config-dir {self.config_dir} is not a folder; name the one that holds recipe/.")
        for ours in config_folder().rglob("*.yaml"):
            theirs = self.config_dir / ours.relative_to(config_folder())
            if theirs.is_file() and theirs.read_bytes() != ours.read_bytes():
                raise ConfigError(
                    f"{theirs} has the name of a built-in config, which Hydra would use instead; rename it."
                )


def typed(schema: type[T], composed: DictConfig) -> T:
    with explained_errors(schema):
        return parse(schema, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))


def _search_path(text: str) -> str:
    return text if "://" in text else os.path.abspath(text)


def _without_dashes(word: str) -> str:
    """`wandb agent` writes a setting as `--key=value`, and null as Python does."""
    if not (match := _DASHED_SETTING.fullmatch(word)):
        return word
    if match[2] is None:
        raise ConfigError(f"{word} lacks its `=`; write it as {match[1]}=VALUE.")
    return match[1] + ("=null" if match[2] == "=None" else match[2])


def _adding_if_need_be(word: str) -> str:
    """A plug-in's keywords are not in the schema, so Hydra would want a `+` before each."""
    return f"++{word}" if re.match(r"\w+\.\w+_args\.", word) else word


def _quoted_if_need_be(word: str) -> str:
    """Hydra's grammar refuses a bare path with brackets, accents or `=` in it. There is no other way to read one."""
    key, equals, value = word.partition("=")
    if word.startswith("-") or not equals or value.startswith(("[", "{", "'", '"')):
        return word
    try:
        OverridesParser.create().parse_override(word)
    except HydraException:
        return f"{key}={QuotedString(value, Quote.single).with_quotes()}"
    return word


@contextlib.contextmanager
def explained_errors(schema: type) -> Iterator[None]:
    """Turns the errors of Hydra, OmegaConf and YAML into a `ConfigError` of one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise ConfigError(_explain(error, schema)) from error


def _explain(error: Exception, schema: type) -> str:
    text = str(error)
    first_line = text.partition("\n")[0].rstrip(".")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={choice} does not exist; use one of {', '.join(error.options)}."
    if (match := re.match(r"Could not override '([^']+)'", text)) and not match[1].startswith("hydra"):
        groups = [path.name for path in config_folder().iterdir() if path.is_dir()]
        return str(unknown_key(match[1], [*settings_in(schema), *groups]))
    if isinstance(error, yaml.YAMLError):
        return f"A config file is not valid YAML: {' '.join(text.split())}"
    if text.startswith("Ambiguous value"):
        return f"{first_line}; write a list as key=[a,b], put text in quotes, or add --multirun to sweep."
    if key := getattr(error, "full_key", None):
        return f"{key}: {first_line}; correct it, or write a literal ${{ as \\${{."
    where = f"Cannot read {override!r}: " if (override := getattr(error, "override", None)) else ""
    return f"{where}{first_line}; settings are written key=value, and --help has examples."
