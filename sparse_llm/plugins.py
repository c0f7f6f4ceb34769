"""The user's own modules, which register activations, penalties and optimisers. Only the environment names them."""

import functools
import importlib
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sparse_llm.errors import ConfigError

_importing: set[str] = set()


class FunctionTable(dict[str, Callable[..., Any] | None]):
    """The values of the setting `key`. None stands for a built-in one."""

    def __init__(self, key: str, built_in: list[str], arguments: list[str]) -> None:
        super().__init__(dict.fromkeys(built_in))
        self._key, self._arguments = key, arguments

    def register(self, name: str, function: Callable[..., Any]) -> None:
        if not isinstance(name, str) or not callable(function):
            raise ConfigError(f"Register a name for {self._key}, and a function of ({', '.join(self._arguments)}).")
        if self.get(name, function) is None:
            raise ConfigError(f"{self._key}={name} is built in; choose another name.")
        self[name] = function

    def find(self, name: str, keywords: dict[str, Any] | None) -> Callable[..., Any] | None:
        """With the `keywords` of the setting KEY_args bound."""
        import_plugins()
        if name not in self:
            raise ConfigError(
                f"{self._key}={name} is not registered; use one of {', '.join(self)}, or add the module that registers "
                f"it to SPARSE_LLM_PLUGINS."
            )
        if (function := self[name]) is None:
            if keywords:
                raise ConfigError(f"{self._key}_args has no effect on {name}; use {self._key}_args=null.")
            return None
        try:
            inspect.signature(function).bind(*self._arguments, **keywords or {})
        except TypeError as error:
            raise ConfigError(f"{self._key}_args does not fit {name} ({error}); give its keywords.") from None
        return functools.partial(function, **keywords or {})


OPTIMIZERS = FunctionTable("train.optimizer", built_in=["adamw", "muon"], arguments=["named_parameters"])


def register_optimizer(name: str, factory: Callable[..., Any]) -> None:
    """Makes `train.optimizer=NAME` valid. `factory(named_parameters, **args)` returns a torch optimiser."""
    OPTIMIZERS.register(name, factory)


def import_plugins() -> None:
    for name in _names():
        if name not in _importing:  # a plugin may itself look a name up
            _import(name)


def plugin_files() -> list[Path]:
    return [Path(file) for name in _names() if (file := getattr(sys.modules.get(name), "__file__", None))]


def _names() -> list[str]:
    return [name.strip() for name in os.environ.get("SPARSE_LLM_PLUGINS", "").split(",") if name.strip()]


@functools.cache
def _import(name: str) -> None:
    if name.endswith(".py") or not all(part.isidentifier() for part in name.split(".")):
        raise ConfigError(
            f"SPARSE_LLM_PLUGINS has {name!r}, which is not a module's name; for my/plugin.py, write my.plugin."
        )
    if os.getcwd() not in sys.path:  # as under `python -m`, but last, so that it hides no installed package
        sys.path.append(os.getcwd())
    _importing.add(name)
    try:
        importlib.import_module(name)
    except Exception as error:
        raise ConfigError(
            f"SPARSE_LLM_PLUGINS names {name}, which fails to import ({type(error).__name__}: {error}); repair it, or "
            f"add its folder to PYTHONPATH. SPARSE_LLM_TRACEBACK=1 shows more."
        ) from error
    finally:
        _importing.discard(name)
