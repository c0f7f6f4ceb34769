"""The table of sparsity penalties. A penalty maps a layer's hidden activations, [tokens, neurons], to [tokens]."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from sparse_llm.errors import ConfigError
from sparse_llm.plugins import import_plugins

if TYPE_CHECKING:
    from torch import Tensor

Penalty = Callable[["Tensor", int], "Tensor"]  # the second argument is the layer's index

# None stands for `hidden.abs().sum(-1)`, which the kernels and the dense path compute along with the MLP's output.
PENALTIES: dict[str, Penalty | None] = {"l1": None}


def register_penalty(name: str, function: Penalty) -> None:
    """Makes `sparsity.penalty=NAME` valid. `function(hidden, layer)` stands in for each token's sum of magnitudes."""
    if not isinstance(name, str) or not callable(function):
        raise ConfigError("register_penalty takes a name and a function of (hidden, layer).")
    if PENALTIES.get(name, function) is None:
        raise ConfigError(f"The penalty {name} is built in; choose another name.")
    PENALTIES[name] = function


def find_penalty(name: str) -> Penalty | None:
    import_plugins()
    if name not in PENALTIES:
        raise ConfigError(
            f"sparsity.penalty={name} is not registered; use {', '.join(PENALTIES)}, or add the module that registers "
            f"it to SPARSE_LLM_PLUGINS."
        )
    return PENALTIES[name]
