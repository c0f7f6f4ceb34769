"""The user's own modules, which register activations and penalties. Only the environment names them, never a file."""

import functools
import importlib
import os
import sys

from sparse_llm.errors import ConfigError

_importing: set[str] = set()


def import_plugins() -> None:
    for name in os.environ.get("SPARSE_LLM_PLUGINS", "").split(","):
        if (name := name.strip()) and name not in _importing:  # a plugin may itself look a name up
            _import(name)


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
