"""The old names of modules that have moved. A pickle of a swapped model names them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    **{f"sparse_llm.model.{name}": f"sparse_llm.swap.{name}" for name in ("sparse_mlp", "stand_ins", "l1_loss")},
    **{
        f"sparse_llm.model.{name}": f"sparse_llm.swap.quantized.{name}"
        for name in ("decoding", "quantize", "quantized_modules")
    },
}


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])
